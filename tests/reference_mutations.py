"""New mutations and their loads in plain Python, from the manual. It shares no code with popsim."""

import functools
import itertools
import math
from typing import NamedTuple

from tests.reference import get_random_word
from tests.reference_chromosomes import draw_poisson

LN_2, SQRT_HALF = 0.6931471805599453, 0.7071067811865476


def exp(x):
    x = min(max(x, -700), 700)
    m, y = math.floor(x / LN_2 + 0.5), 1
    for i in range(13, 0, -1):
        y = 1 + y * ((x - m * LN_2) * (1 / i))
    return y * 2.0**m


def ln(x):
    m = next(m for m in itertools.count(math.frexp(x)[1], -1) if x / 2.0**m >= SQRT_HALF)
    y = 0
    r = (x / 2.0**m - 1) / (x / 2.0**m + 1)
    for i in range(19, 0, -2):
        y = 1 / i + y * (r * r)
    return m * LN_2 + 2 * r * y


@functools.cache
def fitness_to_load(fitness):
    return math.floor(0.5 - 2**32 * ln(fitness)) if fitness > 0 else 2**45


class ReferenceMutation(NamedTuple):
    """A mutation whose homozygote has the fitness 1 + a, and whose heterozygote has 1 + h·a."""

    # With the chromosomes concatenated.
    position: int
    origin: int
    a: float
    h: float
    # The key of its random stream, which distinguishes it from an otherwise equal mutation.
    word: int


def sum_mutation_loads(first, second):
    """Return the load of an individual whose haplotypes have the mutations `first` and `second`."""
    first, second = set(first), set(second)
    homozygous = sum(fitness_to_load(1 + mutation.a) for mutation in first & second)
    return homozygous + sum(
        fitness_to_load(1 + mutation.h * mutation.a) for mutation in first ^ second
    )


def draw_normal(uniforms):
    while True:
        x, y = 2 * next(uniforms) - 1, 2 * next(uniforms) - 1
        if (q := x * x + y * y) < 1:
            return x * math.sqrt(-2 * ln(q) / q)


def draw_gamma(shape, uniforms):
    d = (shape + 1 if shape < 1 else shape) - 1 / 3
    first = next(uniforms)
    while True:
        z, u = draw_normal(uniforms), next(uniforms)
        r, s = 1 + z / math.sqrt(9 * d), z * z
        v = r * r * r
        if r > 0 and (u < 1 - 0.0331 * s * s or ln(u) < s / 2 + d * (1 - v + ln(v))):
            return d * v * exp(ln(first) / shape) if shape < 1 else d * v


COEFFICIENTS = {
    "fixed": lambda _, a: a,
    "uniform": lambda uniforms, a, b: a + (b - a) * next(uniforms),
    "exponential": lambda uniforms, mean: mean * -ln(next(uniforms)),
    "weibull": lambda uniforms, scale, shape: scale * exp(ln(-ln(next(uniforms))) / shape),
    "normal": lambda uniforms, mean, sd: mean + sd * draw_normal(uniforms),
    "lognormal": lambda uniforms, m, s: exp(m + s * draw_normal(uniforms)),
    "negative-lognormal": lambda uniforms, m, s: -exp(m + s * draw_normal(uniforms)),
    "gamma": lambda uniforms, mean, shape: mean / shape * draw_gamma(shape, uniforms),
}


class ReferenceMutationType(NamedTuple):
    effects: str
    share: float = 1
    dominance: tuple = (0.5,)
    breaks: tuple = ()

    def draw_effect(self, uniforms):
        name, parameters = self.effects.split(":")
        a = min(max(COEFFICIENTS[name](uniforms, *map(float, parameters.split(","))), -1000), 1000)
        return a, self.dominance[sum(threshold <= a for threshold in self.breaks)]


class ReferenceDfe(NamedTuple):
    mutation_types: list
    rate: float
    # (start, stop), with the chromosomes concatenated.
    regions: tuple

    def draw_mutations(self, word, generation):
        """Return the new mutations of the gamete whose mutation word is `word`."""
        positions = _list_positions(self.regions)
        mutation_types = [
            mutation_type
            for mutation_type in self.mutation_types
            if mutation_type.share and mutation_type.effects != "fixed:0"
        ]
        fractions = [mutation_type.share for mutation_type in mutation_types]
        mutations = []
        *cumulative_fractions, total = itertools.accumulate(fractions, initial=0)
        for index in range(
            draw_poisson(self.rate * len(positions) * math.fsum(fractions), word % 2**63)
        ):
            stream = get_random_word(word, index)
            uniforms = _iter_uniform_draws(stream)
            position = positions[min(int(len(positions) * next(uniforms)), len(positions) - 1)]
            uniform_draw = next(uniforms)
            mutation_type = mutation_types[
                sum(
                    cumulative_fraction / total <= uniform_draw
                    for cumulative_fraction in cumulative_fractions
                )
                - 1
            ]
            mutations.append(
                ReferenceMutation(
                    position, generation, *mutation_type.draw_effect(uniforms), stream
                )
            )
        return mutations


def _iter_uniform_draws(stream):
    return ((get_random_word(stream, n) // 2**12 + 0.5) / 2**52 for n in itertools.count())


@functools.cache
def _list_positions(regions):
    return sorted({position for start, stop in regions for position in range(start, stop)})
