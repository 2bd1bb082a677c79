"""A time in an option, such as 40g or 1000y, and its value in whole generations."""

import math
import re
from typing import NamedTuple

from popsim.utils.errors import PopsimError
from popsim.utils.parsing import MAX_GENERATIONS, parse_float, parse_integer

_GENERATIONS = "generations"
_TIME_WITH_UNIT = re.compile(r"([-+]?[\d.]++(?:[eE][-+]?\d+)?+)\s*([^\W\d].*)")


class TimeUnits(NamedTuple):
    """A graph's unit of time, and the length of a generation in it."""

    name: str = _GENERATIONS
    generation_time: float = 1

    @property
    def is_ambiguous(self) -> bool:
        """Whether a number without a unit could mean two different times."""
        return self.generation_time != 1

    def format_time(self, generation: int) -> str:
        return f"{generation}g" if self.is_ambiguous and generation else str(generation)

    def parse_time(self, description: str, value: object) -> int:
        """Convert a number, which a unit or any prefix of one may follow, to whole generations."""
        text = str(value).strip()
        if match := _TIME_WITH_UNIT.fullmatch(text):
            length = self._get_generation_length(description, match[2])
            time = parse_float(description, match[1], 0, MAX_GENERATIONS * length)
            return math.floor(time / length + 0.5)
        if self.is_ambiguous and (time := parse_float(description, text, 0, 1e18)):
            raise PopsimError(
                f"{description} is {text}, which needs a unit, because the graph is in "
                f"{self.name}. Write {text}{self.name} for {time / self.generation_time:,.6g} "
                f"generations, or {text}g for {time * self.generation_time:,.10g} {self.name}."
            )
        return parse_integer(description, text, 0, MAX_GENERATIONS)

    def _get_generation_length(self, description: str, unit: str) -> float:
        lengths = {_GENERATIONS: 1, self.name: self.generation_time}
        for name, length in lengths.items():
            if name.lower().startswith(unit.lower()):
                return length
        raise PopsimError(
            f"{description} has the unit {unit!r}, and the model's times are in "
            f"{' or '.join(lengths)}"
        )
