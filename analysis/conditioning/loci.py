"""The one or two loci that `condition` follows, and how they are inherited."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from popsim.analysis.conditioning.sources import FixedSource
from popsim.analysis.kinship.results import Everyone
from popsim.analysis.pedigree_effects.unlinked import remove_selection
from popsim.io.model_loading import Model, resolve_model
from popsim.model.copies import has_empty_slots
from popsim.model.inheritance import AUTOSOME, FEMALE, SEXES, InheritanceMode
from popsim.model.inheritance_options import parse_locus_inheritance
from popsim.model.options import list_part_options
from popsim.sources.standalone_pedigree import build_genome_model, require_absolute_rates
from popsim.utils.errors import PopsimError
from popsim.utils.parsing import Rate, parse_integer, split_by_sex


class LocusOptions(NamedTuple):
    """The options that are given beside a population or a pedigree, and replace its own genome."""

    loci: int | None
    recombination: Rate | None
    inheritance: str | None

    @property
    def sexes_differ(self) -> bool:
        rates_by_sex = split_by_sex("--recombination", self.recombination)
        return parse_locus_inheritance(self.inheritance) != AUTOSOME or rates_by_sex is not None

    def get_mode(self, fixed: FixedSource) -> InheritanceMode:
        """Return the inheritance mode of locus i."""
        if self.inheritance is None and fixed.ancestry:
            return fixed.ancestry.model.genome.get_inheritance_mode(0)
        return parse_locus_inheritance(self.inheritance)

    def build_model(self, fixed: FixedSource, two_by_default: bool) -> Model:
        """Return the source's model with the loci to follow, by default its first two.

        It has no selection, whose only effect here is on the pedigree, which is fixed.
        """
        mode, loci, rate = self.get_mode(fixed), self.loci, self.recombination
        inheritance = None if mode == AUTOSOME else mode.name
        if fixed.ancestry:
            model = fixed.ancestry.model
        else:
            model = build_genome_model({"loci": 1, "inheritance": inheritance})
        genome = model.genome
        if loci is not None:
            loci = parse_integer("--loci for gene dropping", loci, 1, 2)
        # Two different modes need positions, since loci without them all have one mode.
        has_two_modes = (
            loci == 2
            and len(set(map(genome.get_inheritance_mode, genome.resolve_locus_pair()))) > 1
        )
        if model.positions and (loci is None or has_two_modes) and rate is self.inheritance is None:
            first_two = {"positions": model.positions[:2]} if model.loci > 2 else {}
            return remove_selection(resolve_model(model, first_two))
        loci = loci or (2 if genome.locus_count > 1 or rate is not None or two_by_default else 1)
        if rate is None:
            rate = _get_default_rate(model, mode)
        elif not fixed.ancestry:
            require_absolute_rates(rate)
        replaced = list_part_options("genome") + list_part_options("selection")
        kept = {name: value for name, value in vars(model).items() if name not in replaced}
        return Model(**kept, loci=loci, recombination=rate, inheritance=inheritance)


def _get_default_rate(model: Model, mode: InheritanceMode) -> Any:
    """Return r between the first two loci of `model`, as it applies to loci of `mode`."""
    genome = model.genome
    if mode.is_haploid:
        return None
    if genome.locus_count == 1 or genome.get_inheritance_mode(0).is_haploid:
        return 0.5
    pair = genome.resolve_locus_pair()
    if genome.get_inheritance_mode(0) != AUTOSOME or not genome.sexes_differ:
        return genome.compute_recombination(pair)
    rates = {SEXES[sex]: genome.compute_recombination(pair, sex) for sex in mode.recombining_sexes}
    return rates if mode == AUTOSOME else rates.popitem()[1]


def require_two_copies(modes: Sequence[InheritanceMode], name: object, sex: int | None) -> None:
    """Raise if the individual `name` has fewer than two copies under any of `modes`."""
    for mode in modes:
        if (sex is not None or mode.is_haploid) and len(mode.slots[sex or FEMALE]) < 2:
            cause = (
                "nobody has two copies" if mode.is_haploid else f"a {SEXES[sex or 0]} has one copy"
            )
            raise PopsimError(
                f"the inbreeding of {name} is not defined under {mode} inheritance, as {cause}. "
                "Name two individuals for their kinship."
            )


def format_inheritance_notes(
    fixed: FixedSource, modes: Sequence[InheritanceMode], everyone: Everyone | None
) -> list[str]:
    """Return notes on the `modes` of the followed loci, unless the genome has only autosomes."""
    if set(modes) == {AUTOSOME} and not (fixed.ancestry and has_empty_slots(fixed.ancestry.model)):
        return []
    mode_i, mode_j = ("autosomal" if mode == AUTOSOME else mode for mode in (modes[0], modes[-1]))
    second_locus = "" if mode_i == mode_j else f" at locus i, and {mode_j} at j"
    notes = [f"These values are for {mode_i} inheritance{second_locus}."]
    if everyone and np.isnan(everyone.p_coalesce).any():
        mode = modes[0]
        subject = "anyone" if mode.is_haploid else f"a {SEXES[1 - mode.recombining_sexes[0]]}"
        notes.append(f"Inbreeding needs two copies, so it is not defined for {subject}.")
    return notes
