"""How often `partition` would fail a right model, as a multiple of the stated rate.

A pool of simulated pedigrees stands for the model, and experiments are drawn from it.
`python -m tests.partition_alarms` prints the figures of docs/conditioning.md.
"""

import numpy as np

from popsim import Model
from popsim.analysis.pedigree_effects import skewness
from popsim.analysis.pedigree_effects.averages import compute_pedigree_averages
from popsim.analysis.pedigree_effects.partition import compute_variance_components
from popsim.analysis.states import parse_sample
from tests.models import BOTTLENECK, build_islands


def simulate_pool(model, sample, generations, size):
    return np.array(
        [compute_pedigree_averages(model, sample, 1, m, generations) for m in range(size)]
    )


def simulate_max_t(pool, pedigree_count, experiment_count):
    """Return each experiment's largest |t| of the statistics, with the pool's values as truth."""
    truth = compute_variance_components(*pool.mean(axis=0))
    rng = np.random.default_rng(1)
    batches = []
    batch_size = 1 + 200_000 // pedigree_count
    for _ in range(-(-experiment_count // batch_size)):
        resampled = pool.T[:, rng.integers(len(pool), size=(batch_size, pedigree_count))]
        estimates = compute_variance_components(*resampled.mean(axis=2))
        left_out = compute_variance_components(
            *((resampled.sum(axis=2, keepdims=True) - resampled) / (pedigree_count - 1))
        )
        t = [
            (
                pedigree_count * estimates[name]
                - (pedigree_count - 1) * values.mean(axis=1)
                - truth[name]
            )
            / np.maximum(values.std(axis=1) * (pedigree_count - 1) ** 0.5, 1e-5 * truth[name])
            for name, values in left_out.items()
        ]
        batches.append(np.abs(t).max(axis=0))
    return np.concatenate(batches)


def compute_rate_ratio(t, skew, pedigree_count, rate):
    return np.mean(5 * skewness.compute_corrected_p_value(t, skew, pedigree_count) < rate) / rate


if __name__ == "__main__":
    TEN = {"population_size": 10}
    for options, state, demes, generations, size in [
        (TEN, "q12", None, 200, 10_000),
        (TEN | {"selfing": 0.95}, "q12", None, 200, 10_000),
        (TEN | {"selfing": 0.999}, "q12", None, 200, 10_000),
        (TEN | {"selfing": 0.999}, "q12", None, 4000, 4000),
        (TEN | {"selfing": 1}, "q11", None, 4000, 4000),
        (TEN | {"mating": "monogamy"}, "q11", None, 4000, 3000),
        (TEN | {"family_share": 1, "family_chance": 0.001}, "q11", None, 1000, 4000),
        ({"demography": build_islands(2, 4, 0.005)}, "q12", "d0", 4000, 1500),
        ({"demography": BOTTLENECK}, "q12", None, 1, 20_000),
    ]:
        model = Model(**options)
        sample = parse_sample(model, state, demes)
        pool = simulate_pool(model, sample, generations, size)
        skew = skewness.estimate_model_skewness(model, sample, generations)
        for rate, multiplier in ((1e-3, 1), (1e-4, 1), (1e-3, 4)):
            pedigree_count = multiplier * skewness.compute_min_pedigree_count(skew, rate / 5)
            t = simulate_max_t(
                pool, pedigree_count, min(int(20 / rate), 20_000_000 // pedigree_count)
            )
            corrected, uncorrected = (
                compute_rate_ratio(t, values, pedigree_count, rate) for values in (skew, 0)
            )
            print(
                f"{model}, {state}, {pedigree_count} × {generations} at {rate:g}: "
                f"{corrected:.2f}, uncorrected {uncorrected:.2f}, in {len(t):,} experiments",
                flush=True,
            )
