"""Shared computers: schedulers' limits, links, permissions, other programs and other nodes."""

import os
import resource
import shutil
import subprocess
import sys
from pathlib import Path

import h5py
import psutil
import pytest

import popsim
from popsim.utils import jit, machine, resources

CGROUP_V1_FILES = {
    "cgroup": "4:memory:/slurm/job_7/step_0\n3:cpu,cpuacct:/slurm/job_7/step_0\n0::/",
    "mountinfo": "1 0 0:1 / {0}/memory rw - cgroup cgroup rw,memory\n"
    "2 0 0:2 /slurm {0}/cpu rw shared:9 - cgroup cgroup rw,cpu,cpuacct",
    "memory/slurm/job_7/step_0/memory.limit_in_bytes": "9223372036854771712",
    "memory/slurm/job_7/memory.limit_in_bytes": "9000000",
    "memory/slurm/job_7/memory.stat": "rss 5\ntotal_rss 2000000\ntotal_cache 6000000",
    "memory/slurm/job_8/memory.limit_in_bytes": "1",
    "cpu/job_7/step_0/cpu.cfs_quota_us": "-1",
    "cpu/job_7/step_0/cpu.cfs_period_us": "100000",
    "cpu/job_7/cpu.cfs_quota_us": "250000",
    "cpu/job_7/cpu.cfs_period_us": "100000",
}
CGROUP_V2_FILES = {
    "cgroup": "0::/slurmstepd.scope/job_7/step_0",
    "mountinfo": "1 0 0:1 / {0} rw - cgroup2 cgroup2 rw",
    "slurmstepd.scope/job_7/step_0/memory.max": "max",
    "slurmstepd.scope/job_7/step_0/cpu.max": "max 100000",
    "slurmstepd.scope/job_7/memory.max": "9000000",
    "slurmstepd.scope/job_7/memory.stat": "anon 2000000\nfile 6000000",
    "slurmstepd.scope/job_7/cpu.max": "250000 100000",
}


@pytest.mark.parametrize("files", [CGROUP_V1_FILES, CGROUP_V2_FILES])
def test_cgroup_limits_of_a_job_apply_to_its_step(files, tmp_path, monkeypatch):
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text.format(tmp_path) + "\n")
    monkeypatch.setattr(machine, "PROC_DIRECTORY", tmp_path)
    monkeypatch.setattr(os, "sched_getaffinity", lambda process: range(64))
    assert (machine.get_available_memory(), machine.count_usable_cores()) == (7_000_000, 3)


def test_address_space_limit_bounds_available_memory():
    original_limits = resource.getrlimit(resource.RLIMIT_AS)
    resource.setrlimit(
        resource.RLIMIT_AS, (psutil.Process().memory_info().vms + 10**8, original_limits[1])
    )
    try:
        available = machine.get_available_memory()
    finally:
        resource.setrlimit(resource.RLIMIT_AS, original_limits)
    assert 0 < available < 2 * 10**8


def test_disk_check_follows_symlinks(tmp_path, monkeypatch):
    (tmp_path / "scratch").mkdir()
    (tmp_path / "link.h5").symlink_to(tmp_path / "scratch/p.h5")
    usage = shutil.disk_usage(tmp_path)
    monkeypatch.setattr(
        shutil,
        "disk_usage",
        lambda path: usage._replace(free=5) if path.name == "scratch" else usage,
    )
    with pytest.raises(popsim.PopsimError, match="5 bytes free"):
        resources.require_disk(100, tmp_path / "link.h5", "")


@pytest.mark.parametrize("mode", [0o600, 0o664, 0o440])
def test_force_keeps_permissions(stored, mode):
    stored.path.chmod(mode)
    assert popsim.simulate(population_size=5, seed=9, output=stored.path, force=True).seed == 9
    assert stored.path.stat().st_mode & 0o777 == mode


def test_locked_file_is_not_reported_as_damaged(refused, stored):
    writer_program = "import h5py; file = h5py.File('pop.h5', 'r+'); print(flush=True); input()"
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", writer_program], **pipes) as writer:
        writer.stdout.readline()
        message = refused("info pop.h5")
        writer.communicate(b"\n")
    assert "writing" in message
    assert "HDF5 says" in message
    assert "damaged" not in message
    assert popsim.info(stored.path, verify=True).verified


def test_missing_filter_is_not_reported_as_damage(refused, stored):
    with h5py.File(stored.path, "r+") as file:
        alleles = file.pop("founder_alleles")[:]
        # Filters from 256 to 511 are reserved for tests, so this one is never installed.
        filter_options = {"compression": 400, "allow_unknown_filter": True, "chunks": alleles.shape}
        dataset = file.create_dataset(
            "founder_alleles", alleles.shape, alleles.dtype, **filter_options
        )
        dataset.id.write_direct_chunk((0, 0, 0), alleles.tobytes())
    message = refused("info pop.h5")
    assert "needs a compression filter" in message
    assert "damaged" not in message


def test_cache_directory_depends_on_the_processor(monkeypatch):
    directories = {jit._get_cache_directory.__wrapped__()}
    monkeypatch.setattr(jit.llvm, "get_host_cpu_name", lambda: "another")
    directories.add(jit._get_cache_directory.__wrapped__())
    monkeypatch.setattr(jit.llvm, "get_host_cpu_features", jit.llvm.FeatureMap)
    directories.add(jit._get_cache_directory.__wrapped__())
    assert len(directories) == 3


def test_cache_directory_depends_on_every_source_file(tmp_path, monkeypatch):
    package = shutil.copytree(Path(popsim.__file__).parent, tmp_path / "popsim")
    monkeypatch.setattr(popsim, "__file__", str(package / "__init__.py"))
    original_directory = jit._get_cache_directory.__wrapped__()
    rules = package / "engine" / "rules.py"
    rules.write_text(rules.read_text(encoding="utf-8") + "# edited\n", encoding="utf-8")
    assert jit._get_cache_directory.__wrapped__() != original_directory


@pytest.mark.long
def test_kernels_run_and_are_cached_without_numba_internals(tmp_path):
    program = (
        "import numpy; from numba.core import caching\n"
        "moved = vars(caching).pop('NullCache'); from popsim.utils import jit\n"
        "caching.NullCache = moved; from popsim.io.storage.hdf5_chunks import copy_with_checksum\n"
        "out = numpy.zeros(3, 'u2'); copy_with_checksum(numpy.ones(1, 'u2'), out)\n"
        "print(jit._has_numba_internals, out.tolist())"
    )
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    output = subprocess.check_output([sys.executable, "-c", program], env=environment, text=True)
    assert output == "False [1, 256, 256]\n"
    assert list(tmp_path.glob("popsim/*/*/*.nbc"))
