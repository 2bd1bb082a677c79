"""A command line becomes the keyword arguments that its function's signature declares."""

import shlex

import pytest

from popsim.cli.catalog import COMMANDS
from popsim.model.keywords import read_public_keywords
from popsim.utils.signatures import inspect_keywords
from tests.surface import PUBLIC, parse_command_line


@pytest.mark.parametrize(
    ("line", "expected"),
    [
        ("exact -N 9", {"population_size": "9"}),
        ("exact -N9", {"population_size": "9"}),
        ("exact -N=9", {"population_size": "9"}),
        ("exact --selection -1e-3 --dominance=-.5", {"selection": "-1e-3", "dominance": "-.5"}),
        (
            "exact --genetic-map a b c -N 9",
            {"genetic_map": ["a", "b", "c"], "population_size": "9"},
        ),
        ("exact --genetic-map a --genetic-map b", {"genetic_map": ["b"]}),
        (
            "ibd f.fam --individuals A 'B C' -9",
            {"source": "f.fam", "individuals": ["A", "B C", "-9"]},
        ),
        ("ibd --individuals A -- -f.fam", {"source": "-f.fam", "individuals": ["A"]}),
        ("ibd --individuals=A f.fam", {"source": "f.fam", "individuals": ["A"]}),
        ("ibd --samples A=25 B=25 p.h5", {"source": "p.h5", "samples": "A=25,B=25"}),
        ("ibd --samples=A=25, B=25", {"samples": "A=25,B=25"}),
        ("ibd --missing ''", {"missing": ""}),
        (
            "trace --chromosomes 0 7 0 7 --chromosomes 1 2 3 4",
            {"chromosomes": [["0", "7", "0", "7"], ["1", "2", "3", "4"]]},
        ),
        ("condition --all --no-exact", {"all": True, "exact": False}),
        ("export -o a --ancestors", {"output": "a", "ancestors": True}),
        ("export -o a --no-ancestors", {"output": "a", "ancestors": False}),
        ("audit --json", {}),
    ],
)
def test_only_explicit_options_are_passed(line, expected):
    assert parse_command_line(shlex.split(line)) == expected


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("", "Missing command"),
        ("--bogus", "--bogus"),
        ("run", "R.toml"),
        ("draw -N 5", "--output"),
        ("simulate -N 5 -o --force", "-o needs a value"),
        ("exact -N", "-N needs a value"),
        ("exact -N 5 extra", "extra"),
        ("exact -N 5 --force=yes", "does not take a value"),
        ("trace -N 5 --chromosomes 0 1", "4 arguments"),
        ("tajima -N 5 --selection 0.1", "for neutral models"),
    ],
)
def test_usage_error_is_one_line(refused, line, cause):
    message = refused(line)
    assert cause in message and message.endswith("--help`.\n") and message.count("\n") == 1


@pytest.mark.parametrize("command", COMMANDS)
def test_flags_are_the_keywords_of_the_imported_function(command):
    name = command.replace("-", "_")
    imported, unimported = inspect_keywords(PUBLIC[name]), read_public_keywords(name)
    assert list(unimported) == list(imported)
    for key, keyword in imported.items():
        assert unimported[key].option == keyword.option
        assert unimported[key].is_boolean == keyword.is_boolean
    assert {key for key, keyword in imported.items() if not keyword.option} <= {"model", "past"}
