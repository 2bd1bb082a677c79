"""The priors from which each replicate draws its parameters, and their $name placeholders."""

import hashlib
import math
import re
import string
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from popsim.analysis.experiments.values import require_known_keys
from popsim.engine.rng import derive_key
from popsim.utils.arrays import Array, Floats
from popsim.utils.errors import PopsimError

UNIFORM, LOG_UNIFORM, BETA, CHOICE = DISTRIBUTIONS = ("uniform", "log_uniform", "beta", "choice")
_NAME_PATTERN = re.compile(r"[A-Za-z_]\w*", re.ASCII)
_PLACEHOLDER_PATTERN = re.compile(r"\$(\w+)|\$\{(\w+)\}", re.ASCII)
_INTEGER_OPTIONS = (
    *("population_size", "sequence_length", "samples"),
    *("origin", "selection_from", "dfe_burn_in", "since", "generations"),
)
# Draws are rounded, so that users can retype them and all processors agree on them.
_SIGNIFICANT_DIGITS = 8


@dataclass(frozen=True)
class Prior:
    """The distribution of one parameter. A draw is a float; for `choice`, the chosen index."""

    name: str
    distribution: str
    # The two bounds, the two shapes, or the choices.
    arguments: tuple[Any, ...]
    is_integer: bool

    def compute_quantiles(self, probabilities: Floats) -> Floats:
        if self.distribution == CHOICE:
            count = len(self.arguments)
            return np.minimum(np.floor(probabilities * count), count - 1)
        if self.distribution == BETA:
            from scipy.special import betaincinv

            quantiles = betaincinv(*self.arguments, probabilities)
        else:
            low, high = map(float, self.arguments)
            if self.is_integer:
                # Each integer k, including the upper bound, gets the interval [k, k + 1).
                high += 1
            if self.distribution == UNIFORM:
                quantiles = low + probabilities * (high - low)
            else:
                quantiles = low * (high / low) ** probabilities
            if self.is_integer:
                return np.minimum(np.floor(quantiles), self.arguments[1])
        rounded = np.array([float(f"{x:.{_SIGNIFICANT_DIGITS}g}") for x in quantiles.tolist()])
        return rounded if self.distribution == BETA else rounded.clip(*self.arguments)

    def draw_replicates(self, seed: int, indices: range) -> Floats:
        """Return a draw for each of `indices`. Other priors do not affect them."""
        key = int.from_bytes(hashlib.sha256(repr((seed, "prior", self.name)).encode()).digest()[:8])
        random_words = derive_key(key, np.arange(indices.start, indices.stop))
        return self.compute_quantiles(((random_words >> 12) + 0.5) / 2**52)

    def compute_extreme_draws(self) -> Floats:
        """Return the draw of every choice, or else the two bounds."""
        if self.distribution == CHOICE:
            return np.arange(len(self.arguments), dtype=float)
        return self.compute_quantiles(np.array([0.0, 1.0]))

    def decode_draw(self, draw: float) -> Any:
        """Return the parameter's value for `draw`."""
        if self.distribution == CHOICE:
            return self.arguments[int(draw)]
        return int(draw) if self.is_integer else float(draw)

    def decode_column(self, draws: Floats) -> Array:
        """Return the parameter's column in results.csv for `draws`."""
        if self.distribution != CHOICE:
            return draws.astype(np.int64) if self.is_integer else draws
        if any(isinstance(choice, str) for choice in self.arguments):
            return np.array(list(map(str, self.arguments)), object)[draws.astype(int)]
        return np.array(self.arguments)[draws.astype(int)]

    def to_toml(self) -> dict[str, Any]:
        table: dict[str, Any] = {self.distribution: list(self.arguments)}
        return table | {"whole": True} if self.is_integer else table


def _is_finite_number(value: Any) -> bool:
    return type(value) in (int, float) and abs(value) < 1e300


def parse_prior(name: str, table: Any) -> Prior:
    if not _NAME_PATTERN.fullmatch(name):
        raise PopsimError("its name must be one word of letters, digits and _")
    if isinstance(table, dict):
        require_known_keys(table, [*DISTRIBUTIONS, "whole"])
    if not isinstance(table, dict) or len(names := [x for x in DISTRIBUTIONS if x in table]) != 1:
        raise PopsimError(
            f"give one of {', '.join(DISTRIBUTIONS)}, as in {name} = {{ uniform = [0, 1] }}"
        )
    distribution, arguments = names[0], table[names[0]]
    has_bounds = distribution in (UNIFORM, LOG_UNIFORM)
    is_integer = table.get("whole", has_bounds and name in _INTEGER_OPTIONS)
    if not isinstance(is_integer, bool):
        raise PopsimError("whole is true or false")
    if is_integer and not has_bounds:
        raise PopsimError("whole is for uniform and log_uniform")
    if distribution == CHOICE:
        is_list = isinstance(arguments, list) and len(arguments) > 0
        if not (is_list and all(_is_finite_number(x) or isinstance(x, str) for x in arguments)):
            raise PopsimError("choice takes a list of numbers or of texts")
        return Prior(name, distribution, tuple(arguments), is_integer)
    is_pair = isinstance(arguments, list) and len(arguments) == 2
    if not (is_pair and all(map(_is_finite_number, arguments))):
        expected = "its two ends" if has_bounds else "its two shapes"
        raise PopsimError(f"{distribution} takes {expected} as numbers without quotes, like [1, 2]")
    low, high = arguments
    if has_bounds and low >= high:
        raise PopsimError(f"the first end must be the lower, and {low:g} is not below {high:g}")
    if distribution == BETA and min(arguments) <= 0:
        raise PopsimError("beta needs numbers above 0")
    if distribution == LOG_UNIFORM and low <= 0 <= high:
        raise PopsimError("log_uniform needs numbers above 0, or both below")
    if is_integer and (low != math.floor(low) or high != math.floor(high)):
        raise PopsimError("the ends must be whole numbers")
    if is_integer and distribution == LOG_UNIFORM and low < 0:
        raise PopsimError("whole numbers from log_uniform must be above 0")
    return Prior(name, distribution, (low, high), is_integer)


def find_placeholders(value: Any) -> set[str]:
    """Return the names that appear as $name or ${name} in any string within `value`."""
    if isinstance(value, str):
        return {bare or braced for bare, braced in _PLACEHOLDER_PATTERN.findall(value)}
    if isinstance(value, list | dict):
        items = value.values() if isinstance(value, dict) else value
        return set().union(*map(find_placeholders, items))
    return set()


def substitute_placeholders(value: Any, parameters: Mapping[str, Any]) -> Any:
    """Fill in `parameters`. A string that is one placeholder becomes a number, as Demes needs."""
    if isinstance(value, list):
        return [substitute_placeholders(item, parameters) for item in value]
    if isinstance(value, dict):
        return {key: substitute_placeholders(item, parameters) for key, item in value.items()}
    if not isinstance(value, str):
        return value
    if match := _PLACEHOLDER_PATTERN.fullmatch(value):
        return parameters[match[1] or match[2]]
    return string.Template(value).safe_substitute(parameters)
