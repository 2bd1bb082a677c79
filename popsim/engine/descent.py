"""`Descent`: a population's pedigree and meioses, which tracers and breeders read era by era."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Self

from popsim.engine.cloning import build_cloning_rule
from popsim.engine.parentage import BirthEra, SeededParentage
from popsim.engine.rng import RngKeys
from popsim.engine.rules import Meiosis, build_matings, build_meiosis
from popsim.model.demography import FOREVER
from popsim.model.model import ParsedModel
from popsim.utils.arrays import Word

if TYPE_CHECKING:
    from popsim.engine.selection.history import SelectedHistory


def build_seeded_parentage(model: ParsedModel) -> SeededParentage:
    return SeededParentage(build_matings(model), build_cloning_rule(model))


@dataclass(frozen=True)
class Descent:
    """Everything that determines a population's births.

    A neutral population is a single `BirthEra`. If `keys` holds arrays, one instance represents
    many neutral replicates. `selected_history` is None in a neutral model.
    """

    model: ParsedModel
    keys: RngKeys
    selected_history: SelectedHistory | None = None

    @property
    def meiosis(self) -> Meiosis:
        return build_meiosis(self.model)

    @property
    def replayed_until(self) -> int:
        """Below this generation, every pass over the eras breeds them again, which is costly."""
        return (
            self.selected_history.oldest_generation
            if self.selected_history and self.selected_history.is_replayed
            else 0
        )

    def get_era(self, generation: int) -> BirthEra:
        """Return the era that contains the births of `generation`."""
        neutral_era = BirthEra(build_seeded_parentage(self.model), self.keys.pedigree, FOREVER)
        return (
            self.selected_history.get_era(generation, neutral_era)
            if self.selected_history
            else neutral_era
        )

    def iter_eras(self, generations: range) -> Iterator[tuple[range, BirthEra]]:
        """Yield each era that overlaps `generations`, preceded by the overlap, youngest first."""
        start = generations.start
        while start < generations.stop:
            era = self.get_era(start)
            yield range(start, start := min(era.stop, generations.stop)), era

    def replace_meioses(self, key: Word, model: ParsedModel | None = None) -> Self:
        """Return the same pedigree with the meiosis key `key`, and optionally another genome."""
        return replace(self, model=model or self.model, keys=self.keys._replace(meiosis=key))
