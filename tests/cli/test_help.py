"""The help fits a newcomer's screen, and omits no option."""

import re
import shlex
import subprocess
import sys

import pytest

from popsim import cli
from popsim.cli.catalog import COMMANDS, COMMON_MODEL_FLAGS
from popsim.cli.commands import FunctionCommand, list_flags
from popsim.model.options import OPTIONS, format_flag
from tests.surface import parse_command_line


@pytest.fixture
def read_help(capsys, monkeypatch):
    monkeypatch.setenv("COLUMNS", "100")

    def run_command(*arguments):
        assert cli.run(arguments) == 0
        return capsys.readouterr().out

    return run_command


def find_flags(text):
    return set(re.findall(r"(?<![\w-])--?[a-zA-Z][\w-]*", text))


def test_overview_lists_every_command_once(read_help):
    assert sorted(re.findall(r"(?m)^  ([a-z-]+)  ", read_help("--help"))) == sorted(COMMANDS)
    assert set(COMMON_MODEL_FLAGS) < set(map(format_flag, OPTIONS))


@pytest.mark.parametrize("name", COMMANDS)
def test_short_help_lists_every_option_and_complete_help_explains_it(read_help, name):
    short_help, complete_help = read_help(name, "--help"), read_help(name, "--help-all")
    assert short_help.startswith(f"usage: popsim {name} ") and short_help.split("\n")[1] == ""
    assert short_help.count("\n") < 75 and max(map(len, complete_help.split("\n"))) < 100
    command, info = FunctionCommand(name), COMMANDS[name]
    listed_flags = find_flags(short_help.partition("\noptions:")[2])
    assert set(list_flags(command)) - listed_flags <= {"-h", "-o", "--no-ancestors"}
    assert set(list_flags(command)) <= find_flags(complete_help)
    assert find_flags(f"{info.common_flags} {info.uncommon_model_flags}") <= listed_flags
    for option in command.options.values():
        assert option.help in " ".join(complete_help.split())


@pytest.mark.parametrize("name", COMMANDS)
def test_examples_parse_as_printed(read_help, name):
    examples = re.findall(r"(?m)^  popsim (.*)", read_help(name, "-h").replace("\\\n", ""))
    assert len(examples) == len(COMMANDS[name].examples) > 0
    for example in examples:
        assert parse_command_line(shlex.split(example))


def test_help_of_commands_loads_no_numpy():
    program = (
        "import sys; from popsim import cli; from popsim.cli.catalog import COMMANDS\n"
        "assert not any(cli.run([name, '--help']) for name in COMMANDS)\n"
        "assert 'numpy' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", program], check=True, stdout=subprocess.DEVNULL)
