"""Fitness as an integer load: −log w, in units of 1/LOAD_SCALE.

Loads add over sites, and a sum of integers does not depend on the order of its terms.
"""

import math

from popsim.engine.portable_math import log
from popsim.utils.jit import inline

LOAD_SCALE = 2**32
# The load of a fitness of 0, and a bound that it stays above whatever else is added to it.
LETHAL_LOAD, MIN_LETHAL_LOAD = 2**45, 2**44


@inline
def fitness_to_load(fitness: float) -> int:
    return math.floor(0.5 - log(fitness) * LOAD_SCALE) if fitness > 0 else LETHAL_LOAD
