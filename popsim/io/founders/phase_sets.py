"""The phase sets of a VCF. Calls in different sets are not phased relative to each other."""

import hashlib
from typing import Any

import numpy as np

from popsim.utils.arrays import Array

# PID is GATK's older equivalent of PS.
PHASE_SET_KEYS = frozenset(["PSL", "PS", "PID"])
# The set of all phased calls that name none.
UNNAMED_SET = 0


def _hash_name(name: str) -> int:
    if name in (".", ""):
        return UNNAMED_SET
    return int.from_bytes(hashlib.blake2b(name.encode(), digest_size=8).digest())


class PhaseSetParser:
    """Parses the consecutive records of one contig."""

    def __init__(self) -> None:
        # A name in PSL denotes one haplotype. By sample index and name: its set, and its index
        # within the sample's calls.
        self._haplotypes: dict[tuple[int, str], tuple[int, int]] = {}

    def parse_record(self, record: Any, genotypes: Array, phase_sets: Array) -> None:
        """Write the set of each phased heterozygous call into uint64 `phase_sets[sample]`.

        Where PSL lists a sample's haplotypes in reverse order, `genotypes` is reordered in place.
        """
        first, second, is_phased = genotypes.T
        sample_indices = np.flatnonzero((first != second) & (is_phased != 0)).tolist()
        if not sample_indices:
            return
        # cyvcf2's `format` crashes on a text field that some samples omit.
        format_text, *calls = str(record).rstrip("\n").split("\t")[8:]
        keys = format_text.split(":")
        for index in sample_indices:
            values = dict(zip(keys, calls[index].split(":"), strict=False))
            if (names := values.get("PSL", ".")).strip(".,"):
                phase_sets[index], is_reversed = self._find_set(index, names.split(",")[:2])
                if is_reversed:
                    genotypes[index, :2] = genotypes[index, 1::-1].copy()
            else:
                phase_sets[index] = _hash_name(values.get("PS", values.get("PID", ".")))

    def _find_set(self, sample_index: int, names: list[str]) -> tuple[int, int]:
        """Return the set of a call with these PSL names, and 1 if its order is reversed."""
        keys = {(sample_index, name): index for index, name in enumerate(names) if name != "."}
        phase_set, is_reversed = _hash_name(",".join(names)), 0
        if known_key := next(filter(self._haplotypes.__contains__, keys), None):
            phase_set, haplotype_index = self._haplotypes[known_key]
            is_reversed = haplotype_index ^ keys[known_key]
        for key, index in keys.items():
            self._haplotypes.setdefault(key, (phase_set, index ^ is_reversed))
        return phase_set, is_reversed
