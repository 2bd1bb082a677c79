"""Expected linkage disequilibrium, from the covariances of coalescence times."""

from dataclasses import replace
from fractions import Fraction

from popsim.analysis.theory.moments import compute_moments
from popsim.analysis.theory.timeline import Chain

# In these states the two loci's pairs of copies share two chromosomes, one, or none.
DISEQUILIBRIUM_STATES = ("q11", "q7", "q1")


def compute_sigma_d_squared(chains: list[Chain], recombination: Fraction) -> float:
    """Return E[D²] / E[p(1 − p)q(1 − q)] for a low mutation rate.

    `chains` has one chain for each of `DISEQUILIBRIUM_STATES`.
    """
    q11, q7, q1 = (compute_moments(replace(chain, recombination=recombination)) for chain in chains)
    return (q11.cov - 2 * q7.cov + q1.cov) / (q1.mean_i**2 + q1.cov)
