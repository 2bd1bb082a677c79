import gc
import json
import signal
from types import SimpleNamespace

import pytest
from hypothesis import settings

import popsim
from popsim import cli
from popsim.engine import blocks

# As on the command line: Numba's objects are long-lived, so frequent collections only waste time.
gc.set_threshold(50_000)
# A shell's background job ignores SIGINT, which the tests' subprocesses would inherit.
signal.signal(signal.SIGINT, signal.default_int_handler)
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


@pytest.fixture
def command(capsys, tmp_path, monkeypatch):
    """Return a function that runs a command line in this process, in an empty directory."""
    monkeypatch.chdir(tmp_path)

    def run_command(line, *extra_arguments):
        status = cli.run([*line.split(), *map(str, extra_arguments)])
        out, err = capsys.readouterr()
        parsed = json.loads(out) if "--json" in line and out else None
        return SimpleNamespace(status=status, out=out, err=err, json=parsed)

    return run_command


@pytest.fixture
def refused(command):
    """Return a function that asserts exit status 2 and returns the single error message."""

    def run_invalid_command(line, *extra_arguments):
        result = command(line, *extra_arguments)
        assert (result.status, result.out) == (2, "")
        assert result.err.count("popsim: error: ") == 1
        return result.err.partition("popsim: error: ")[2]

    return run_invalid_command


@pytest.fixture
def no_pictures(monkeypatch):
    """Skip rendering figures, which dominates the time of tests that do not inspect them."""
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", lambda *arguments, **options: None)


@pytest.fixture
def set_block_bytes(monkeypatch):
    """Return a function that sets the size of a record's blocks, for which there is no option.

    A record of several real blocks is far too large for the plain-Python references.
    """
    return lambda size: monkeypatch.setattr(blocks, "BLOCK_BYTES", size)


@pytest.fixture
def small_blocks(set_block_bytes):
    set_block_bytes(2000)


@pytest.fixture
def stored(tmp_path):
    """pop.h5 in the test's directory: 12 individuals over 30 generations."""
    return popsim.simulate(
        population_size=12,
        selfing=0.3,
        recombination=0.2,
        generations=30,
        seed=5,
        output=tmp_path / "pop.h5",
    )
