"""Messages name keywords in Python, and flags on the command line."""

import pickle

import pytest

import popsim
from popsim import PopsimError, analysis


@pytest.mark.parametrize(
    ("message", "expected"),
    [
        ("--dfe-rate is too high", "dfe_rate is too high"),
        ("give -N, or --demography.", "give population_size, or demography."),
        ("use --force, or -o b.h5.", 'use force=True, or output="b.h5".'),
        ("give --no-exact (or --all)", "give exact=False (or all=True)"),
        ("--map-units cM or --map-units Morgans.", 'map_units="cM" or map_units="Morgans".'),
        ("as in --selection -1e-3 --since 0.", "as in selection=-1e-3, since=0."),
        ("give --origin-alleles 0110", 'give origin_alleles="0110"'),
        ("give --origin G", "give origin=G"),
        ("give --assign rest for them", 'give assign="rest" for them'),
        ("give --missing=none.", 'give missing="none".'),
        ("give --individuals A B, or none", 'give individuals=["A", "B"], or none'),
        ("give --columns 'a b,it'\"'\"'s'.", 'give columns="a b,it\'s".'),
        ("the --founders file's ids, 'A'", "the founders file's ids, 'A'"),
    ],
)
def test_flags_become_keywords(message, expected):
    assert str(PopsimError(message)) == expected
    assert str(PopsimError(expected)) == expected


@pytest.mark.parametrize(
    "message",
    [
        "run plink with --recode first",
        "cannot read data/--seed or --seed.csv or --seed/a or a--seed",
        "the id '--force' is unknown",
        "use `popsim export FILE.h5 -o a.vcf --force`",
    ],
)
def test_other_text_is_unchanged(message):
    assert str(PopsimError(message)) == message


def test_error_names_the_keyword_or_the_flag(refused):
    assert refused("exact -N 0").startswith("--population-size must be")
    with pytest.raises(PopsimError, match=r"^population_size must be") as raised:
        analysis.exact(population_size=0)
    assert str(pickle.loads(pickle.dumps(raised.value))) == str(raised.value)


def test_warning_names_the_keyword_or_the_flag(command, caplog):
    analysis.exact(population_size=9, force=True)
    assert caplog.messages[0].startswith("Not used: force=True,")
    assert command("exact -N 9 --force").err.startswith("Not used: --force,")


def test_docstring_explains_options_by_keyword():
    assert "checkpoints: with dfe," in popsim.simulate.__doc__
    assert "pairs: " in analysis.condition.__doc__
