import pytest

from popsim.model.chromosome_names import find_chromosome_index

NAMES = ["1", "10", "2L", "X", "MT", "scaffold_7", "NC_000001.10"]


@pytest.mark.parametrize(
    ("name", "expected_index"),
    [
        ("Chr01", 0),
        ("chr1", 0),
        (1, 0),
        ("Chromosome_10", 1),
        ("chr2l", 2),
        ("chrX", 3),
        ("chrM", 4),
        ("Scaffold_007", 5),
        ("NC_000001.1", None),
        ("100", None),
        ("chr", None),
    ],
)
def test_spellings_of_one_chromosome_match(name, expected_index):
    assert find_chromosome_index(NAMES, name) == expected_index


def test_an_exact_match_has_priority_and_an_ambiguous_name_has_no_match():
    assert find_chromosome_index(["chr1", "1"], "1") == 1
    assert find_chromosome_index(["chr1", "1"], "Chr01") is None
