"""Huge pages, the page cache and preallocation, none of which may change a result."""

import itertools
import os
import resource
import time
from types import SimpleNamespace

import numpy as np
import pytest

import popsim
from popsim.io.storage import file_cache
from tests.engine.test_engine import ARRAYS


@pytest.mark.parametrize("seconds", [0, 1], ids=["fast huge pages", "slow huge pages"])
def test_a_large_record_is_the_same_in_any_pages(seconds, monkeypatch, tmp_path):
    model = {"population_size": 1001, "generations": 5000, "seed": 1}
    expected = popsim.simulate(**model, output=tmp_path / "p.h5")
    monkeypatch.setattr(time, "thread_time", itertools.count(0, seconds).__next__)
    actual = popsim.simulate(**model)
    for name in ARRAYS:
        assert np.array_equal(getattr(actual, name), getattr(expected, name))


@pytest.mark.skipif(not hasattr(os, "posix_fadvise"), reason="the system cannot drop pages")
@pytest.mark.parametrize(
    ("read_bytes", "seconds", "is_evicted"),
    [(0, 0.1, False), (10**8, 0.1, True), (10**8, 10, False)],
    ids=["cached", "fast disk", "slow disk"],
)
def test_a_reader_evicts_only_pages_from_a_fast_disk(
    read_bytes, seconds, is_evicted, monkeypatch, tmp_path
):
    usage, now, fadvise_flags = SimpleNamespace(ru_inblock=0), 0, []
    monkeypatch.setattr(resource, "getrusage", lambda who: usage)
    monkeypatch.setattr(time, "monotonic", lambda: now)
    monkeypatch.setattr(os, "posix_fadvise", lambda *arguments: fadvise_flags.append(arguments[-1]))
    with open(tmp_path / "large", "wb") as file:
        file.truncate(10**8)
        evictor = file_cache.ReadCacheEvictor(file.fileno())
        usage.ru_inblock, now = read_bytes // 512, seconds
        evictor.evict_if_needed()
    assert fadvise_flags == ([os.POSIX_FADV_DONTNEED] if is_evicted else [])


@pytest.mark.long
@pytest.mark.parametrize("compress", [False, True])
def test_a_large_file_has_no_excess_preallocated_space(compress, tmp_path):
    """Space is preallocated only for large files. This one has 73 MB, and is quick to compress."""
    path, model = tmp_path / "p.h5", {"population_size": 10, "loci": 1000, "recombination": 0}
    popsim.simulate(**model, generations=7000, seed=1, output=path, compress=compress)
    assert compress or path.stat().st_size > 70e6
    assert 512 * path.stat().st_blocks < 1.1 * path.stat().st_size
    assert popsim.info(path, verify=True).verified
