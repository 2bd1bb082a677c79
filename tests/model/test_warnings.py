"""A call or a command logs each warning once, and the next call logs it again."""

import popsim

WARNING = "Morgans long"
LONG_MAP = {"population_size": 5, "sequence_length": 90, "recombination_rate": 0.2}


def test_a_command_that_writes_or_opens_a_file_warns_once(command):
    for arguments in (
        "simulate -N 5 --sequence-length 90 --recombination-rate 0.2 --generations 3 -o p.h5",
        "info p.h5 --verify",
        "trace p.h5",
        "export p.h5 -o p.trees",
    ):
        result = command(arguments)
        assert result.status == 0 and result.err.count(WARNING) == 1, arguments


def test_each_call_warns_again(caplog, tmp_path):
    popsim.simulate(**LONG_MAP, generations=3, output=tmp_path / "p.h5")
    popsim.Model(**LONG_MAP)
    assert caplog.text.count(WARNING) == 2
