"""The variance of Tajima's estimator for one pair of chromosomes at unlinked loci."""

from fractions import Fraction

from popsim.analysis.theory.moments import compute_moments
from popsim.analysis.theory.timeline import Chain


def compute_tajima_variance(chain: Chain, theta: float, locus_count: float) -> float:
    """Return the variance of the mean number of differences over `locus_count` loci.

    `locus_count` may be infinite. With θ = 4Nμ, a locus has Poisson(2μT) differences, where N is
    the size of the first individual's deme when it is sampled. If the other individual is from an
    earlier generation, its branch is shorter by the gap between the two.
    """
    exact, rate = compute_moments(chain), theta / (2 * chain.sample.sizes[0])
    gap = max(location.generation for location in chain.sample.locations) - chain.sample.origin
    one_locus_variance = rate * (exact.mean_i - gap / 2) + rate**2 * exact.var_i
    if locus_count == 1:
        return one_locus_variance
    return one_locus_variance / locus_count + (1 - 1 / locus_count) * rate**2 * exact.cov


def compute_high_recombination_floor(s: Fraction) -> Fraction:
    """Return the limit of Var/θ² from q12 as the locus count, N and recombination all grow."""
    return s * (1 - s) / 2


def compute_unlinked_floor(s: Fraction) -> Fraction:
    """Return the limit of Var/θ² from q12 at r = 1/2, as the locus count and N grow."""
    return s * (1 - s) / (4 - s)
