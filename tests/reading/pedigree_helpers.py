"""Reads pedigrees from literal text, and returns their contents by id."""

import tempfile
from pathlib import Path

import pytest

import popsim
from popsim import analysis

CASES = Path(__file__).parents[1] / "data" / "pedigrees"


def read_text(text, name="p.csv", encoding="utf-8", **options):
    with tempfile.TemporaryDirectory() as directory:
        Path(directory, name).write_bytes(text.encode(encoding) if isinstance(text, str) else text)
        return popsim.read_pedigree(Path(directory, name), **options)


def get_error(text, name="p.csv", **options):
    with pytest.raises(popsim.PopsimError) as error:
        read_text(text, name, **options)
    return str(error.value)


def get_parents(pedigree):
    names = [*pedigree.ids, None]
    return {
        name: (names[first], names[second])
        for name, (first, second) in zip(pedigree.ids, pedigree.parents, strict=True)
    }


def get_times(pedigree):
    return dict(zip(pedigree.ids, pedigree.times, strict=True))


def compute_inbreeding(source, **options):
    result = analysis.condition(source, all=True, **options).everyone
    return dict(zip(result.id, result.p_coalesce, strict=True))
