"""Natural selection: alleles at named sites, and new mutations from a DFE."""

import math
from fractions import Fraction
from typing import TYPE_CHECKING, Any, NamedTuple

from popsim.model.demography import Demography
from popsim.model.dfe import Dfe
from popsim.model.inheritance import AUTOSOME, InheritanceMode
from popsim.utils.text import pluralize

if TYPE_CHECKING:
    from popsim.model.chromosomes import GenomicPosition


class SelectedSite(NamedTuple):
    """One selected allele."""

    # The index of an abstract locus, or a position on a chromosome.
    position: int | GenomicPosition
    # The position in the syntax of `--selected-site`.
    label: str
    # [deme]
    coefficients: tuple[float, ...]
    # [deme]
    dominance: tuple[float, ...]
    # The generation in which the allele appears, or None with `since`, where it is random.
    origin: int | None
    # The deme in which it appears, or None for the whole population.
    deme: int | None
    # Its frequency there at the origin, or None for a single copy.
    origin_frequency: Fraction | None
    # The option `origin_alleles`: a 0 or 1 for each haplotype. It determines `origin_frequency`.
    carriers: str = ""
    inheritance_mode: InheritanceMode = AUTOSOME

    @property
    def display_name(self) -> str:
        """The site in messages. A founders' variant has its VCF position, which counts from 1."""
        if isinstance(self.position, int):
            return f"locus {self.label}"
        if self.carriers:
            return f"POS {self.label.rpartition(':')[0]}:{self.position.position + 1}"
        return self.label

    def compute_fitnesses(self, deme: int) -> tuple[float, float, float]:
        """Return the fitnesses with 0, 1 and 2 copies."""
        a, h = self.coefficients[deme], self.dominance[deme]
        return 1.0, max(0.0, 1 + h * a), max(0.0, 1 + a)

    def count_origin_copies(self, haplotype_count: int) -> int:
        """Return how many of `haplotype_count` haplotypes carry it at its origin. Ties round up."""
        if self.carriers:
            return self.carriers.count("1")
        if self.origin_frequency is None:
            return 1
        return math.floor(self.origin_frequency * haplotype_count + Fraction(1, 2))

    def __str__(self) -> str:
        a, h = (
            "/".join(f"{value:.6g}" for value in dict.fromkeys(values))
            for values in (self.coefficients, self.dominance)
        )
        text = f"a = {a} and h = {h} at {self.display_name}"
        if self.origin:
            text += f" from generation {self.origin:,}"
        if self.origin_frequency:
            text += f", first at {float(self.origin_frequency):.6g}"
        return text


class Selection(NamedTuple):
    """A model's selection. Its truth value is False for a neutral model."""

    sites: tuple[SelectedSite, ...] = ()
    # The option `selection_from`. Individuals of older generations all have the same fitness.
    start: int | None = None
    # The minimum and maximum frequency that each allele may have in the present.
    condition: tuple[Fraction, Fraction] | None = None
    # The number of generations since every allele reached that minimum frequency.
    since: int | None = None
    dfe: Dfe | None = None
    # The youngest generation without the DFE's mutations. With `since`, it counts from the origin.
    mutation_start: int = 0
    # The DFE's burn-in, unless `start` sets it, or it is both the default and 10N. So a record
    # of a model with neither has a burn-in of 10N, however the default is derived.
    burn_in: int | None = None

    def __bool__(self) -> bool:
        return bool(self.sites or self.dfe)

    @property
    def inheritance_modes(self) -> list[InheritanceMode]:
        """The mode of each named site."""
        return [site.inheritance_mode for site in self.sites]

    def get_allowed_copy_counts(self, haplotype_count: int) -> range:
        """Return the allele counts that satisfy `condition` in a present of `haplotype_count`."""
        min_frequency, max_frequency = self.condition or (0, 1)
        return range(
            math.ceil(min_frequency * haplotype_count),
            math.floor(max_frequency * haplotype_count) + 1,
        )

    def format_times(self, deme_names: tuple[str, ...], unit: str) -> dict[str, Any]:
        """Return the options that are times, if they are set. `unit` is "g", or "" for none."""
        times = {"selection_from": self.start, "since": self.since, "dfe_burn_in": self.burn_in}
        options: dict[str, Any] = {
            name: f"{time}{unit}" if unit else time
            for name, time in times.items()
            if time is not None
        }

        def format_origin(site: SelectedSite) -> str:
            deme = "" if site.deme is None else deme_names[site.deme]
            time = "" if site.origin is None else f"{site.origin}{unit}"
            return f"{deme}@{time}" if deme and time else deme or time

        if any(origins := tuple(map(format_origin, self.sites))):
            options["origin"] = origins
        return options

    def to_options(self, history: Demography, genome: Any) -> dict[str, Any]:
        """Return the normalized options that reproduce this selection."""
        options = self.format_times(history.names, "g" if history.units.is_ambiguous else "")
        if self.dfe:
            options |= self.dfe.to_options(genome)
        if not self.sites:
            return options

        def format_by_deme(values: tuple[float, ...]) -> float | str:
            if len(set(values)) == 1:
                return values[0]
            return ",".join(map("{}={!r}".format, history.names, values, strict=True))

        frequencies = tuple(
            site.origin_frequency and str(site.origin_frequency)
            for site in self.sites
            if not site.carriers
        )
        carriers = tuple(site.carriers for site in self.sites)
        return options | {
            "selection": tuple(format_by_deme(site.coefficients) for site in self.sites),
            "dominance": tuple(format_by_deme(site.dominance) for site in self.sites),
            "selected_site": tuple(site.label for site in self.sites),
            "origin_frequency": frequencies if any(frequencies) else None,
            "origin_alleles": carriers if any(carriers) else None,
            "final_frequency": self.condition and tuple(map(str, self.condition)),
        }

    def __str__(self) -> str:
        phrases = []
        if self.sites:
            site_count = len(self.sites)
            phrases.append(f"{site_count} selected sites" if site_count > 1 else str(self.sites[0]))
            if self.start is not None:
                phrases.append(f"selected from generation {self.start:,}")
            if self.condition:
                phrases.append(self._format_condition(*map(float, self.condition)))
        if self.dfe:
            phrases.append(str(self.dfe))
        return ", ".join(phrases)

    def _format_condition(self, min_frequency: float, max_frequency: float) -> str:
        is_fixed = min_frequency == 1
        if self.since is None:
            return "fixed" if is_fixed else f"now at {min_frequency:.6g} to {max_frequency:.6g}"
        if self.since == 0:
            return "just fixed" if is_fixed else f"until it reaches {min_frequency:.6g}"
        state = "fixed" if is_fixed else f"at {min_frequency:.6g}"
        return f"{state} {pluralize(self.since, 'generation')} ago"
