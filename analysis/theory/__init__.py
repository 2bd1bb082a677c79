"""The backward chain of Kogan, Diamantidis, Wakeley and Fan, their formulas, and the chains of
other models.

Nothing here imports the engine, so that simulation and theory check each other.
"""

from typing import TYPE_CHECKING

from popsim.model.keywords import wrap_public_function
from popsim.utils.lazy import build_lazy_getattr

__all__ = [
    "TransitionMatrix",
    "effective_size",
    "joint_survival",
    "limit_survival",
    "mean_time_near_site",
    "sigma_d_squared",
    "single_locus_moments",
    "survival",
    "tajima_variance",
    "transition_matrix",
]

if TYPE_CHECKING:
    from popsim.analysis.theory.formulas import (
        TransitionMatrix,
        effective_size,
        joint_survival,
        limit_survival,
        mean_time_near_site,
        sigma_d_squared,
        single_locus_moments,
        survival,
        tajima_variance,
        transition_matrix,
    )
else:
    __getattr__ = build_lazy_getattr(
        __name__, dict.fromkeys(__all__, "formulas"), wrap_public_function
    )

    def __dir__() -> list[str]:
        return __all__
