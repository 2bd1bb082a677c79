"""Trace gene copies back to their coalescence, and test the backward chain against them."""

from typing import TYPE_CHECKING

from popsim.model.keywords import build_public_getattr

__all__ = [
    "Audit",
    "Conditioned",
    "Curves",
    "Diversity",
    "Drawing",
    "Exact",
    "FounderFrequencies",
    "Frequencies",
    "GeneticLoad",
    "Ibd",
    "Partition",
    "Replicates",
    "Sweep",
    "Tajima",
    "Times",
    "Tracts",
    "Validation",
    "audit",
    "condition",
    "curves",
    "diversity",
    "draw",
    "exact",
    "frequencies",
    "genetic_load",
    "ibd",
    "partition",
    "run",
    "tajima",
    "theory",
    "trace",
    "tracts",
    "validate",
]

if TYPE_CHECKING:
    from popsim.analysis import theory
    from popsim.analysis.allele_frequencies import Frequencies, frequencies
    from popsim.analysis.auditing.report import Audit, audit
    from popsim.analysis.conditioning.api import condition
    from popsim.analysis.conditioning.results import Conditioned
    from popsim.analysis.diversity_map import Diversity, diversity
    from popsim.analysis.drawing import Drawing, draw
    from popsim.analysis.exact_values import Exact, exact
    from popsim.analysis.experiments.api import run
    from popsim.analysis.experiments.grid_result import Sweep
    from popsim.analysis.experiments.prior_result import Replicates
    from popsim.analysis.founder_frequencies import FounderFrequencies
    from popsim.analysis.load_through_time import GeneticLoad, genetic_load
    from popsim.analysis.pedigree_effects.curves import Curves, curves
    from popsim.analysis.pedigree_effects.partition import Partition, partition
    from popsim.analysis.pedigree_effects.tajima import Tajima, tajima
    from popsim.analysis.segments.ibd import Ibd, ibd
    from popsim.analysis.segments.tracts import Tracts, tracts
    from popsim.analysis.tracing.api import trace
    from popsim.analysis.tracing.results import Times
    from popsim.analysis.validation.api import validate
    from popsim.analysis.validation.results import Validation
else:
    __getattr__ = build_public_getattr(
        __name__,
        {
            "theory": "theory",
            "Exact": "exact_values",
            "exact": "exact_values",
            "Frequencies": "allele_frequencies",
            "frequencies": "allele_frequencies",
            "FounderFrequencies": "founder_frequencies",
            "GeneticLoad": "load_through_time",
            "genetic_load": "load_through_time",
            "Diversity": "diversity_map",
            "diversity": "diversity_map",
            "Ibd": "segments.ibd",
            "ibd": "segments.ibd",
            "Tracts": "segments.tracts",
            "tracts": "segments.tracts",
            "Times": "tracing.results",
            "trace": "tracing.api",
            "Validation": "validation.results",
            "validate": "validation.api",
            "Audit": "auditing.report",
            "audit": "auditing.report",
            "Tajima": "pedigree_effects.tajima",
            "tajima": "pedigree_effects.tajima",
            "Conditioned": "conditioning.results",
            "condition": "conditioning.api",
            "Partition": "pedigree_effects.partition",
            "partition": "pedigree_effects.partition",
            "Curves": "pedigree_effects.curves",
            "curves": "pedigree_effects.curves",
            "Drawing": "drawing",
            "draw": "drawing",
            "Replicates": "experiments.prior_result",
            "Sweep": "experiments.grid_result",
            "run": "experiments.api",
        },
    )

    def __dir__() -> list[str]:
        return __all__
