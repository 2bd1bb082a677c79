"""The regions in which a DFE's mutations occur."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from popsim.model.genetic_map import Chromosome
from popsim.model.intervals import count_bases
from popsim.utils.arrays import Integers
from popsim.utils.text import pluralize

# The `source` of regions that were passed as arrays.
IN_MEMORY = "dfe_regions"
# In labels and provenance, more regions than this are replaced by a digest.
_MAX_LISTED_REGIONS = 20


@dataclass(frozen=True, eq=False, repr=False)
class Regions:
    """Sorted, disjoint intervals by chromosome name, independent of any genome."""

    # int64 [region, 2]: the start and stop, as in BED. The name "" means the only chromosome.
    intervals: dict[str, Integers]
    # The name of an annotation in messages, or "" for inline regions. Only an annotation may
    # extend beyond the genome.
    source: str = ""
    # Whether to drop what lies outside a genome, even where that suggests another assembly.
    drops_outside: bool = False
    # The genomes, as names and lengths, for which dropped regions were already reported.
    reported_genomes: set[tuple[tuple[str, int], ...]] = field(default_factory=set)

    def __len__(self) -> int:
        return sum(map(len, self.intervals.values()))

    def __str__(self) -> str:
        return f"{pluralize(len(self), 'region')} of {self.base_count:,} bases"

    def __repr__(self) -> str:
        return f"<{self}>"

    @property
    def base_count(self) -> int:
        return sum(map(count_bases, self.intervals.values()))

    def to_dict(self) -> dict[str, str]:
        """Return text such as "0-100,200-300" by chromosome name."""
        return {
            name: ",".join(map("{}-{}".format, *intervals.T.tolist(), strict=True))
            for name, intervals in self.intervals.items()
        }

    def to_list(self) -> list[str]:
        """Return text such as "1:0-100" for each region."""
        return [
            f"{name}:{start}-{stop}"
            for name, intervals in self.intervals.items()
            for start, stop in intervals.tolist()
        ]

    def format_summary(self) -> list[str] | str:
        """Return a short list of regions in full, and a digest of a long one."""
        if len(self) <= _MAX_LISTED_REGIONS:
            return self.to_list()
        hasher = hashlib.sha256()
        for name, intervals in self.intervals.items():
            hasher.update(f"{name},{len(intervals)},".encode() + intervals.astype("<i8").tobytes())
        return f"sha256:{hasher.hexdigest()}"


def build_whole_genome_regions(chromosomes: Sequence[Chromosome]) -> Regions:
    return Regions(
        {
            chromosome.name: np.array([[0, chromosome.length]], np.int64)
            for chromosome in chromosomes
        }
    )
