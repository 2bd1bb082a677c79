"""Small models with selection, each as popsim's options and as the plain-Python reference."""

import functools
import re
from typing import NamedTuple

import demes
import pytest

from tests import reference_genealogy
from tests.models import EVERYTHING, MATINGS, build_deme, build_demes_graph, build_islands
from tests.reference_matings import ReferenceDemography
from tests.reference_mutations import ReferenceDfe
from tests.reference_selection import ReferenceAllele, ReferenceSelection

SEED = 3
GENOME = {"sequence_length": "a=1000,b=300", "recombination_rate": [8e-4, 1e-3]}
CHROMOSOMES = [([0, 1000], [8e-4]), ([0, 300], [1e-3])]


class SelectionCase(NamedTuple):
    """With `rates`, the loci have no positions. `history` is a graph, or (size, selfing rate)."""

    history: demes.Graph | tuple
    sites: list
    mating: str = "selfing"
    rates: list | None = None
    start: int | None = None
    condition: tuple | None = None
    since: int | None = None
    dfe: ReferenceDfe | None = None
    # Replaces the chromosomes a and b by c0, c1, …, in the form of `reference_chromosomes`.
    maps: list | None = None

    @property
    def graph(self):
        if isinstance(self.history, demes.Graph):
            return self.history
        epoch = dict(zip(("start_size", "selfing_rate"), self.history, strict=True))
        return demes.Graph.fromdict(build_demes_graph(build_deme("pop_0", epoch)))

    @property
    def neutral_options(self):
        """The options without selection."""
        if isinstance(self.history, demes.Graph):
            history = {"demography": self.history}
        else:
            history = {"population_size": self.history[0], "selfing": self.history[1] or None}
        genome = GENOME if self.rates is None else {"recombination": self.rates}
        if self.maps:
            maps = ({"position": knots, "rate": rates} for knots, rates in self.maps)
            genome = {
                "genetic_map": {f"c{index}": genetic_map for index, genetic_map in enumerate(maps)}
            }
        return history | genome | MATINGS[self.mating]

    def locate_position(self, position):
        """Return the name of the chromosome with `position`, and the position within it."""
        for index, (knots, _) in enumerate(self.maps or CHROMOSOMES):
            if position < knots[-1]:
                return f"c{index}" if self.maps else "ab"[index], position
            position -= knots[-1]
        raise IndexError

    @property
    def options(self):
        options = self.neutral_options | {"selection_from": self.start}
        return (
            options
            | (self._site_options if self.sites else {})
            | (self._dfe_options if self.dfe else {})
        )

    @property
    def _dfe_options(self):
        def format_region(start, stop):
            name, first = self.locate_position(start)
            return f"{name}:{first}-{first + stop - start}"

        mutation_types, rate, regions = self.dfe
        return {
            "dfe": [mutation_type._asdict() for mutation_type in mutation_types],
            "dfe_rate": rate,
            "dfe_regions": [format_region(*bounds) for bounds in regions],
        }

    @property
    def _site_options(self):
        names = [graph_deme.name for graph_deme in self.graph.demes]
        sites = self.sites

        def name_by_deme(value):
            return dict(zip(names, value, strict=True)) if isinstance(value, list) else value

        def format_site(position):
            return position if self.rates else "{}:{}".format(*self.locate_position(position))

        def format_origin(site):
            parts = [] if site.deme is None else [names[site.deme]]
            if self.since is None:
                parts.append(str(site.origin))
            return "@".join(parts)

        origins = list(map(format_origin, sites))
        return {
            "selection": [name_by_deme(site.a) for site in sites],
            "dominance": [name_by_deme(site.h) for site in sites],
            "selected_site": [format_site(site.position) for site in sites],
            "origin": origins if any(origins) else None,
            "origin_frequency": [site.origin_frequency for site in sites]
            if sites[0].origin_frequency
            else None,
            "final_frequency": self.condition,
            "since": self.since,
        }

    def build_reference(self, seed=SEED, replicate=0, world_type=ReferenceDemography):
        genome = (
            reference_genealogy.build_locus_genome(self.rates)
            if self.rates
            else reference_genealogy.build_chromosome_genome(self.maps or CHROMOSOMES)
        )
        demography = world_type(self.graph, **MATINGS[self.mating])
        settings = self.start, self.condition, self.since, self.dfe
        return ReferenceSelection(demography, genome, self.sites, seed, replicate, *settings)


ISLANDS = demes.Graph.fromdict(build_islands(2, 6, 0.2))
FIXED = ("1", "1")
LOCAL = [
    ReferenceAllele(700, [0.2, 0.9, -0.3, -0.5], [0.5, 0.1, 1.0, 0.7], 14, "0.5"),
    ReferenceAllele(1100, [0.0, -0.4, 0.0, 2.0], 0.8, 7, "0.4", deme=3),
]
# Matches the names of the cases that compile kernels which few other tests share.
SLOW_CASE_PATTERN = "demes|families|eleven"
CASES = {
    "selfing": SelectionCase((9, 0.4), [ReferenceAllele(400, 0.8, 0.2, 14, "0.25")]),
    "one copy": SelectionCase((9, 0.4), [ReferenceAllele(1, 3.0, 0.9, 14)], rates=[0.2, 0.1]),
    "two sexes": SelectionCase((11, 0), [ReferenceAllele(999, -0.4, 0.7, 10, "0.6")], "two sexes"),
    "monogamy": SelectionCase((11, 0), [ReferenceAllele(1000, 0.6, 2.5, 10, "0.4")], "monogamy"),
    "families": SelectionCase((10, 0.3), [ReferenceAllele(0, 0.5, 3.0, 12, "0.4")], "families"),
    "demes": SelectionCase(EVERYTHING, LOCAL),
    "demes, two sexes, families": SelectionCase(EVERYTHING, LOCAL, "two sexes, families"),
    "demes, monogamy, families": SelectionCase(EVERYTHING, LOCAL, "monogamy, families"),
    "gaps between origins": SelectionCase(
        (5, 0.5),
        [
            ReferenceAllele(1200, 0.7, 0.5, 3),
            ReferenceAllele(20, 9.0, 0.5, 34),
            ReferenceAllele(500, 9.0, 0.5, 18),
        ],
        condition=("0.1", "1"),
    ),
    "eleven sites": SelectionCase(
        (6, 0.2),
        [ReferenceAllele(69 - 6 * j, 0.3 * j - 0.7, j / 8, 3 + j % 4, "0.4") for j in range(11)],
        rates=[0.3, 0, 1, *[0.03] * 66],
    ),
    "fixed": SelectionCase((8, 0.6), [ReferenceAllele(400, 0.6, 0.3, 20)], condition=FIXED),
    "segregating": SelectionCase(
        EVERYTHING, [ReferenceAllele(50, 0.3, 0.5, 9, deme=2)], condition=("0.2", "0.5")
    ),
    "lost": SelectionCase(
        (6, 0), [ReferenceAllele(0, 1.0, 0.5, 8, "0.4")], rates=[0.2], condition=("0", "0")
    ),
    "since": SelectionCase((8, 0.3), [ReferenceAllele(400, 0.5, 0.3)], condition=FIXED, since=5),
    "since, at once": SelectionCase(
        (8, 0.3), [ReferenceAllele(1, 0.5)], rates=[0.2], condition=FIXED, since=0
    ),
    "since, partial": SelectionCase(
        (8, 0),
        [ReferenceAllele(0, 0.4), ReferenceAllele(1, 0.9)],
        rates=[0.2],
        condition=("0.4", "0.9"),
        since=2,
    ),
    "since, demes": SelectionCase(
        ISLANDS,
        [ReferenceAllele(9, [1.5, 0.2], deme=1)],
        "two sexes, families",
        condition=FIXED,
        since=3,
    ),
    "standing": SelectionCase(
        (9, 0.2), [ReferenceAllele(600, 1.5, 0.5, 12, "0.4")], start=6, condition=("0.3", "1")
    ),
    "recessive lethal": SelectionCase(
        (12, 0.3), [ReferenceAllele(0, -1.0, 0.0, 9, "0.5")], rates=[0.2]
    ),
    "balanced lethal": SelectionCase(
        (4, 0), [ReferenceAllele(5, -3.0, -0.2, 12, "0.5")], "monogamy", condition=("0", "1")
    ),
    "vast coefficients": SelectionCase(
        (7, 0.1),
        [ReferenceAllele(0, 1000.0, 1.0, 6, "1/14"), ReferenceAllele(1, 2.0, 0.3, 7, "0.5")],
        rates=[0.2],
    ),
}


def mark_slow_cases(names, pattern=SLOW_CASE_PATTERN):
    """Return `names` as pytest parameters, with the mark `long` on those that match `pattern`."""
    return [
        pytest.param(name, marks=pytest.mark.long if re.search(pattern, name) else ())
        for name in names
    ]


@functools.cache
def get_selection_reference(name):
    return CASES[name].build_reference()
