"""Inheritance modes: who has a copy of a chromosome, and how each parent transmits it.

Every individual has two slots for each chromosome. Slot 0 comes from the mother, or from a
hermaphrodite's seed parent, and slot 1 from the father, so a slot's index is also that parent's
sex. A slot without a real copy, such as a female's for Y, is filled by the same rule as in the
other sex. No real copy descends from it, so only samples, counts and fitness need to mask it.
"""

from collections.abc import Iterable
from typing import NamedTuple

FEMALE, MALE = 0, 1
SEXES = ("female", "male")
# In `copied_homologs`, this marks a slot that is filled by a meiosis.
GAMETE = -1


class InheritanceMode(NamedTuple):
    name: str
    # [slot]: the parent's homolog that is copied without recombination, or GAMETE.
    copied_homologs: tuple[int, int]
    # [sex]: the slots that hold a real copy.
    slots: tuple[tuple[int, ...], tuple[int, ...]]

    @property
    def is_sex_linked(self) -> bool:
        return self.slots[FEMALE] != self.slots[MALE]

    @property
    def recombining_sexes(self) -> tuple[int, ...]:
        """The sexes in which the chromosome goes through a meiosis."""
        return tuple(sex for sex in (FEMALE, MALE) if self.copied_homologs[sex] == GAMETE)

    @property
    def is_haploid(self) -> bool:
        return not self.recombining_sexes

    def count_copies(self, female_count: int, male_count: int) -> int:
        """Return the total number of real copies in these individuals."""
        return female_count * len(self.slots[FEMALE]) + male_count * len(self.slots[MALE])

    def __str__(self) -> str:
        return self.name


_BOTH_SLOTS = (0, 1)
AUTOSOME = InheritanceMode("autosome", (GAMETE, GAMETE), (_BOTH_SLOTS, _BOTH_SLOTS))
INHERITANCE_MODES = {
    mode.name: mode
    for mode in (
        AUTOSOME,
        InheritanceMode("X", (GAMETE, 0), (_BOTH_SLOTS, (0,))),
        InheritanceMode("Y", (0, 1), ((), (1,))),
        InheritanceMode("Z", (1, GAMETE), ((1,), _BOTH_SLOTS)),
        InheritanceMode("W", (0, 1), ((0,), ())),
        InheritanceMode("maternal", (0, 1), ((0,), (0,))),
        InheritanceMode("paternal", (0, 1), ((1,), (1,))),
    )
}


def choose_sampled_sex(modes: Iterable[InheritanceMode]) -> int | None:
    """Return the sex that has Y or W, or else two of X or Z. Return None without sex linkage."""
    if not (sex_linked := [mode for mode in modes if mode.is_sex_linked]):
        return None
    deciding_mode = max(sex_linked, key=lambda mode: mode.is_haploid)
    return max((FEMALE, MALE), key=lambda sex: len(deciding_mode.slots[sex]))
