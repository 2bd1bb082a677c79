"""Small models with a DFE, each as popsim's options and as the plain-Python reference."""

import functools

import demes

from tests.models import EVERYTHING, build_islands
from tests.reference_mutations import ReferenceDfe, ReferenceMutationType
from tests.reference_selection import ReferenceAllele
from tests.selected_models import FIXED, LOCAL, SelectionCase

WHOLE_GENOME = ((0, 1000), (1000, 1300))
DELETERIOUS = ReferenceDfe(
    [ReferenceMutationType("gamma:-0.1,0.3", dominance=(0.2,))], 4e-4, WHOLE_GENOME
)
MIXTURE = ReferenceDfe(
    [
        ReferenceMutationType("fixed:0", 0.1),
        ReferenceMutationType("gamma:-0.2,0.4", 0.3, (0.0, 0.1, 0.4), (-0.3, -0.02)),
        ReferenceMutationType("fixed:-0.9", 0),
        ReferenceMutationType("exponential:0.2", 0.1, (0.8,)),
        ReferenceMutationType("fixed:-1", 0.02, (0.0, 0.03), (-1,)),
        ReferenceMutationType("fixed:-3", 0.01),
        ReferenceMutationType("normal:0,0.2", 0.1, (-0.5, 1.7), (0,)),
        ReferenceMutationType("uniform:-0.3,0.1", 0.1, (1.0,)),
        ReferenceMutationType("weibull:-0.1,0.7", 0.1),
        ReferenceMutationType("lognormal:-3,1", 0.05, (0.1,)),
        ReferenceMutationType("negative-lognormal:-3,1", 0.05),
        ReferenceMutationType("gamma:-0.05,2.5", 0.07),
    ],
    5e-4,
    WHOLE_GENOME,
)
# A map with zero rates at both ends and inside, one without crossovers, and two with several in
# most gametes.
MAPS = [([0, 50, 120, 200, 210, 400, 500], [0, 5e-3, 0, 0.04, 2e-3, 0]), ([0, 80], [0.0])]
MAPS += [([0, 40], [0.1]), ([0, 300], [0.01])]
# Regions that are unsorted, overlap, and cross knots. Two of the chromosomes have none.
REGIONS = ((700, 920), (30, 130), (100, 205), (399, 401), (620, 621), (499, 500))
SWEEP = [ReferenceAllele(400, 0.9, 0.4)]

CASES = {
    "outcrossers": SelectionCase((12, 0), [], start=25, dfe=DELETERIOUS),
    "selfers": SelectionCase((9, 0.9), [], start=40, dfe=MIXTURE),
    "default start": SelectionCase((4, 0.3), [], dfe=DELETERIOUS),
    "two sexes": SelectionCase((11, 0), [], "two sexes", start=20, dfe=MIXTURE),
    "monogamy": SelectionCase((13, 0), [], "monogamy", start=20, dfe=MIXTURE),
    "families": SelectionCase((10, 0.3), [], "families", start=20, dfe=MIXTURE),
    "demes": SelectionCase(EVERYTHING, [], start=24, dfe=MIXTURE),
    "demes, monogamy, families": SelectionCase(
        EVERYTHING, [], "monogamy, families", start=19, dfe=DELETERIOUS
    ),
    "map": SelectionCase(
        (8, 0.2), [], start=15, maps=MAPS, dfe=MIXTURE._replace(regions=((0, 500), (500, 580)))
    ),
    "regions": SelectionCase(
        (8, 0.2), [], start=15, maps=MAPS, dfe=ReferenceDfe(MIXTURE.mutation_types, 2e-3, REGIONS)
    ),
    "one crossable chromosome": SelectionCase(
        (70, 0.1), [], start=5, dfe=ReferenceDfe(DELETERIOUS.mutation_types, 3e-3, ((1000, 1300),))
    ),
    "three bases": SelectionCase(
        (6, 0.2),
        [],
        start=25,
        dfe=ReferenceDfe([ReferenceMutationType("fixed:-0.01")], 0.2, ((7, 10),)),
    ),
    "many fix": SelectionCase(
        (3, 0.5),
        [],
        start=300,
        dfe=ReferenceDfe(
            [ReferenceMutationType("normal:0,0.02", dominance=(0.3,))], 2e-4, WHOLE_GENOME
        ),
    ),
    "70 chromosomes": SelectionCase(
        (4, 0.4),
        [],
        start=4,
        maps=[([0, 20], [0.02])] * 70,
        dfe=ReferenceDfe(
            DELETERIOUS.mutation_types, 3e-3, tuple((n, n + 20) for n in range(0, 1400, 20))
        ),
    ),
    # More new mutations than the pools' initial capacity.
    "crowded": SelectionCase(
        (32, 0.3),
        [],
        start=3,
        dfe=ReferenceDfe([ReferenceMutationType("normal:0,0.01", 1, (0.1,))], 0.07, WHOLE_GENOME),
    ),
    "named sites": SelectionCase(EVERYTHING, LOCAL, "two sexes, families", start=20, dfe=MIXTURE),
    "an older allele": SelectionCase(
        (9, 0.2), [ReferenceAllele(600, 1.5, 0.5, 16, "0.4")], start=9, dfe=DELETERIOUS
    ),
    "condition": SelectionCase(
        (6, 0.3),
        [ReferenceAllele(400, 0.4, 0.3, 12)],
        start=18,
        condition=("0.5", "1"),
        dfe=DELETERIOUS,
    ),
    "since": SelectionCase(
        (4, 0.3), SWEEP, condition=FIXED, since=5, dfe=DELETERIOUS._replace(rate=1e-4)
    ),
    "since, demes": SelectionCase(
        demes.Graph.fromdict(build_islands(2, 3, 0.2)),
        [SWEEP[0]._replace(deme=1, origin_frequency="0.5")],
        condition=("0.6", "1"),
        since=2,
        dfe=DELETERIOUS._replace(rate=5e-5),
    ),
}


@functools.cache
def get_dfe_reference(name):
    return CASES[name].build_reference()
