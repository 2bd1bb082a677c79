"""A genome of chromosomes, whose loci are positions on them, and the parsing of its options."""

import contextlib
import functools
import hashlib
import itertools
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from fractions import Fraction
from typing import Any, NamedTuple

from popsim.model.chromosome_names import find_chromosome_index
from popsim.model.genetic_map import (
    MAX_BASES,
    MAX_CHROMOSOMES,
    MAX_MORGANS,
    MAX_PLAUSIBLE_MORGANS,
    Chromosome,
    build_uniform_chromosome,
    merge_sex_maps,
)
from popsim.model.genome import (
    MAX_LOCI,
    average_over_sexes,
    format_locus_count,
    parse_locus_pair,
    warn_of_rates_without_meiosis,
)
from popsim.model.inheritance import AUTOSOME, FEMALE, MALE, SEXES, InheritanceMode
from popsim.model.inheritance_options import (
    infer_inheritance_modes,
    parse_inheritance,
    resolve_inheritance_modes,
)
from popsim.model.interference import format_interference, parse_interference
from popsim.model.options import CHROMOSOME_OPTIONS, MAP_FILE_OPTIONS, format_flag
from popsim.utils.errors import PopsimError
from popsim.utils.parsing import parse_float, parse_integer, split_by_sex, to_list
from popsim.utils.progress import log, warn_unused
from popsim.utils.text import pluralize


class GenomicPosition(NamedTuple):
    """A base of the genome. Both fields count from 0."""

    chromosome_index: int
    position: int


@dataclass(frozen=True, eq=False)
class ChromosomalGenome:
    """Chromosomes with genetic maps. It has the interface of `LocusGenome`."""

    chromosomes: tuple[Chromosome, ...]
    # [locus]
    positions: tuple[GenomicPosition, ...]
    # The number of values in the option `positions`, or 0 for the default.
    explicit_count: int = 0
    has_map: bool = False
    # The mode that a chromosome's name implies, where `inheritance` does not set one.
    inferred_modes: Mapping[str, InheritanceMode] = field(default_factory=dict)

    @property
    def locus_count(self) -> int:
        return len(self.positions)

    @functools.cached_property
    def rates(self) -> tuple[Fraction, ...]:
        """The recombination probability between each locus and the next."""
        return tuple(map(self.compute_recombination, itertools.pairwise(range(self.locus_count))))

    @functools.cached_property
    def digest(self) -> str:
        """A hash of the genetic maps, which stands for them in a model's identity."""
        hasher = hashlib.sha256()
        for chromosome in self.chromosomes:
            hasher.update(chromosome.knots.astype("<i8").tobytes())
            hasher.update(chromosome.rates.astype("<f8").tobytes())
            if chromosome.sex_rates is not None:
                hasher.update(chromosome.sex_rates.astype("<f8").tobytes())
        return f"sha256:{hasher.hexdigest()}"

    @property
    def inheritance_modes(self) -> tuple[InheritanceMode, ...]:
        return tuple(chromosome.inheritance_mode for chromosome in self.chromosomes)

    def get_inheritance_mode(self, locus: int) -> InheritanceMode:
        return self.chromosomes[self.positions[locus].chromosome_index].inheritance_mode

    @functools.cached_property
    def sexes_differ(self) -> bool:
        return any(chromosome.sexes_differ for chromosome in self.chromosomes)

    @functools.cached_property
    def is_plain(self) -> bool:
        return all(chromosome.is_plain for chromosome in self.chromosomes)

    @property
    def has_sex_maps(self) -> bool:
        return any(chromosome.sex_rates is not None for chromosome in self.chromosomes)

    def resolve_locus_pair(self, locus_i: int = 0, locus_j: int | None = None) -> tuple[int, int]:
        return parse_locus_pair(self.locus_count, locus_i, locus_j)

    def compute_recombination(self, pair: tuple[int, int], sex: int | None = None) -> Fraction:
        """See `LocusGenome.compute_recombination`. Loci with different modes get 1/2."""
        left, right = sorted(self.positions[locus] for locus in pair)
        chromosome = self.chromosomes[left.chromosome_index]
        mode = chromosome.inheritance_mode
        if mode != self.chromosomes[right.chromosome_index].inheritance_mode:
            return Fraction(1, 2)
        if sex is None and chromosome.sexes_differ:
            return average_over_sexes(mode, functools.partial(self.compute_recombination, pair))
        if left.chromosome_index != right.chromosome_index:
            return Fraction(1, 2) if sex is None or sex in mode.recombining_sexes else Fraction(0)
        sex = FEMALE if sex is None else sex
        morgans = chromosome.get_sex_map(sex).compute_morgans(left.position, right.position)
        return Fraction(repr(chromosome.interference[sex].compute_recombination(morgans)))

    def warn_of_unused_rates(self, pair: tuple[int, int]) -> None:
        if self.explicit_count > (used_count := len(set(pair))):
            warn_unused(
                f"{self.explicit_count - used_count:,} of the {self.explicit_count:,} positions",
                f"only {' and '.join(map(self.format_locus, pair))} are followed. --locus-i and "
                "--locus-j choose among the positions, counting from 0.",
            )

    def parse_position(self, raw_value: Any) -> GenomicPosition:
        return _parse_position(self.chromosomes, raw_value, can_extend=False)

    def format_position(self, position: GenomicPosition) -> str:
        return f"{self.chromosomes[position.chromosome_index].name}:{position.position}"

    def format_locus(self, locus: int) -> str:
        return self.format_position(self.positions[locus])

    def to_options(self) -> dict[str, Any]:
        """Return the normalized options that reproduce this genome."""
        return {
            "sequence_length": tuple(
                f"{chromosome.name}={chromosome.length}" for chromosome in self.chromosomes
            ),
            "recombination_rate": None if self.has_map else self._format_uniform_rates(),
            "genetic_map": self.chromosomes if self.has_map else None,
            "inheritance": self._format_inheritance(),
            "interference": format_interference(self.chromosomes),
            "positions": tuple(map(self.format_position, self.positions)),
            "recombination": tuple(map(float, self.rates)),
            "loci": self.locus_count,
        }

    def _format_uniform_rates(self) -> tuple[float, ...] | dict[str, tuple[float, ...]]:
        if not self.has_sex_maps:
            return tuple(float(chromosome.rates[0]) for chromosome in self.chromosomes)
        return {
            sex_name: tuple(
                float(chromosome.get_sex_map(sex).rates[0]) for chromosome in self.chromosomes
            )
            for sex, sex_name in enumerate(SEXES)
        }

    def _format_inheritance(self) -> tuple[str, ...] | None:
        """Return the `inheritance` that reproduces the modes. Autosomes by default need none."""
        modes_by_name = infer_inheritance_modes(_list_names(self.chromosomes))
        if set(self.inheritance_modes) == {AUTOSOME}:
            return None if modes_by_name == self.inferred_modes else (AUTOSOME.name,)
        return tuple(
            f"{chromosome.name}={chromosome.inheritance_mode}"
            for chromosome in self.chromosomes
            if chromosome.inheritance_mode != AUTOSOME or chromosome.name in modes_by_name
        )

    def __str__(self) -> str:
        base_count = sum(chromosome.length for chromosome in self.chromosomes)
        centimorgans = 100 * sum(chromosome.compute_morgans() for chromosome in self.chromosomes)
        phrases = [
            pluralize(len(self.chromosomes), "chromosome"),
            f"{base_count:,} bases and {centimorgans:,.6g} cM",
        ]
        if modes := [mode.name for mode in self.inheritance_modes if mode != AUTOSOME]:
            phrases.append(f"{'/'.join(dict.fromkeys(modes))} inheritance")
        if self.has_sex_maps:
            phrases.append("two maps")
        if format_interference(self.chromosomes):
            phrases.append("interference")
        if self.locus_count != 2:
            phrases.append(format_locus_count(self.locus_count))
        return ", ".join(phrases)


def _list_names(chromosomes: Sequence[Chromosome]) -> list[str]:
    return [chromosome.name for chromosome in chromosomes]


def get_chromosome_index(chromosomes: Sequence[Chromosome], name: object) -> int:
    """Return the index of the chromosome `name`, or raise a `PopsimError`."""
    names, name = _list_names(chromosomes), str(name).strip()
    if (index := find_chromosome_index(names, name)) is not None:
        return index
    listing = ", ".join(names if len(names) <= 30 else [*names[:3], "…", names[-1]])
    raise PopsimError(f"there is no chromosome {name}. The genome has {listing}.")


def _parse_lengths(raw_value: Any) -> dict[str, int]:
    """Parse NAME=L1,NAME=L2, or L1,L2, whose chromosomes are named 1 and 2."""
    if isinstance(raw_value, Mapping):
        raw_value = [f"{name}={length}" for name, length in raw_value.items()]
    if isinstance(raw_value, str) and re.fullmatch(r"\d{1,3}(,\d{3})+", raw_value.strip()):
        raise PopsimError(
            f"sequence length {raw_value} could be one length or several. Write one without "
            "commas, and several with names, such as A=100,B=200."
        )
    entries, lengths = to_list(raw_value), {}
    parse_integer("the number of chromosomes", len(entries), 1, MAX_CHROMOSOMES)
    for number, entry in enumerate(entries, start=1):
        name, separator, raw_length = map(str.strip, str(entry).rpartition("="))
        if (name := name if separator else str(number)) in lengths:
            raise PopsimError(f"sequence length names chromosome {name} twice")
        lengths[name] = parse_integer("--sequence-length", raw_length, 1, MAX_BASES)
    return lengths


def _build_uniform_chromosomes(lengths: dict[str, int], raw_rates: Any) -> list[Chromosome]:
    if rates_by_sex := split_by_sex("--recombination-rate", raw_rates):
        female, male = (_build_uniform_chromosomes(lengths, rates) for rates in rates_by_sex)
        return list(map(merge_sex_maps, female, male, strict=True))
    rates = to_list(raw_rates)
    if len(rates) not in (1, len(lengths)):
        raise PopsimError(
            f"recombination rate has {len(rates)} values. Give one, or one for each of the "
            f"{len(lengths)} chromosomes."
        )
    return [
        build_uniform_chromosome(name, length, parse_float("--recombination-rate", rate, 0, 1e6))
        for (name, length), rate in zip(lengths.items(), itertools.cycle(rates))
    ]


def _extend_maps(maps: Sequence[Chromosome], raw_lengths: Any, can_add: bool) -> list[Chromosome]:
    """Extend `maps` to their `sequence_length`, which is matched by name, or else by order.

    A name without a map adds a chromosome if `can_add` is set or the name is one like Y or MT.
    The caller checks that such a chromosome is haploid.
    """
    chromosomes = list(maps)
    if raw_lengths is None:
        return chromosomes
    lengths = _parse_lengths(raw_lengths)
    has_names = isinstance(raw_lengths, Mapping) or any(
        "=" in str(entry) for entry in to_list(raw_lengths)
    )
    if not has_names and len(lengths) != len(maps):
        raise PopsimError(
            f"sequence length has {len(lengths)} values, and the map has {len(maps)} chromosomes. "
            f"Give one for each, or name them, as in {maps[0].name}={maps[0].length}."
        )
    for index, (name, length) in enumerate(lengths.items()):
        is_unmapped = find_chromosome_index(_list_names(maps), name) is None
        if has_names and is_unmapped and (can_add or infer_inheritance_modes([name])):
            chromosomes.append(build_uniform_chromosome(name, length, 0))
        else:
            map_index = get_chromosome_index(maps, name) if has_names else index
            chromosomes[map_index] = maps[map_index].extend_to(length)
    return chromosomes


def _require_consistent_map(
    chromosome: Chromosome, mode: InheritanceMode, inferred_mode: InheritanceMode
) -> None:
    """Reject a map that contradicts the default `mode`, which is `inferred_mode` or an autosome."""
    name = chromosome.name
    if mode.is_haploid and chromosome.compute_morgans():
        raise PopsimError(
            f"chromosome {name} is haploid by its name, but its map has "
            f"{100 * chromosome.compute_morgans():,.4g} cM. Give --inheritance {name}={mode} to "
            f"ignore the map, or --inheritance {name}=autosome."
        )
    if chromosome.sex_rates is None:
        return
    for sex, sex_name in enumerate(SEXES):
        if sex in inferred_mode.recombining_sexes:
            continue
        centimorgans = 100 * chromosome.get_sex_map(sex).compute_morgans()
        if mode != AUTOSOME and centimorgans:
            raise PopsimError(
                f"the {sex_name} map of chromosome {name} has {centimorgans:,.4g} cM, but "
                f"{sex_name}s have one copy, and there is no pseudo-autosomal region. Give "
                f"--inheritance {name}={mode} to ignore that map, or --inheritance {name}=autosome."
            )
        if mode == AUTOSOME and not centimorgans:
            raise PopsimError(
                f"chromosome {name} has no {sex_name} map, as in a species with sexes, but the "
                "population is of hermaphrodites. Give --mating two-sexes, or --inheritance "
                f"{name}=autosome."
            )


def _resolve_inheritance(
    chromosomes: Sequence[Chromosome], options: Mapping[str, Any], has_sexes: bool
) -> tuple[list[InheritanceMode], dict[str, InheritanceMode]]:
    names = _list_names(chromosomes)
    genome_mode, modes_by_raw_name = parse_inheritance(options.get("inheritance"))
    explicit_modes = {
        names[get_chromosome_index(chromosomes, raw_name)]: mode
        for raw_name, mode in modes_by_raw_name.items()
    }
    modes, inferred_modes = resolve_inheritance_modes(names, genome_mode, explicit_modes, has_sexes)
    if genome_mode is None and "genetic_map" in options:
        for chromosome, mode in zip(chromosomes, modes, strict=True):
            if chromosome.name in inferred_modes:
                _require_consistent_map(chromosome, mode, inferred_modes[chromosome.name])
    return modes, inferred_modes


def _apply_inheritance_and_interference(
    chromosomes: list[Chromosome], modes: Sequence[InheritanceMode], options: Mapping[str, Any]
) -> list[Chromosome]:
    has_map = "genetic_map" in options
    # Where the modes differ, one rate for the genome is expected to be unused on some chromosomes.
    if has_map or len(set(modes)) == 1:
        for chromosome, mode in zip(chromosomes, modes, strict=True):
            if chromosome.sex_rates is not None or mode.is_haploid:
                has_rates = [
                    chromosome.get_sex_map(sex).compute_morgans() > 0 for sex in (FEMALE, MALE)
                ]
                warn_of_rates_without_meiosis(
                    "map" if has_map else "--recombination-rate", mode, has_rates
                )
    chromosomes = list(map(Chromosome.apply_inheritance_mode, chromosomes, modes, strict=True))
    if "interference" not in options:
        return chromosomes
    interferences = parse_interference(chromosomes, options["interference"])
    return [
        replace(chromosome, interference=interference).apply_inheritance_mode(mode)
        for chromosome, interference, mode in zip(chromosomes, interferences, modes, strict=True)
    ]


def _check_map_length(chromosomes: Sequence[Chromosome]) -> None:
    """Reject or warn of a map that is so long that its rates are probably in the wrong unit."""
    maps = [chromosome.get_sex_map(sex) for chromosome in chromosomes for sex in (FEMALE, MALE)]
    longest = max(dict.fromkeys(maps), key=Chromosome.compute_morgans)
    if (morgans := longest.compute_morgans()) <= MAX_PLAUSIBLE_MORGANS:
        return
    rate = morgans / longest.length
    unit, converted = ("cM/Mb", rate * 1e-8) if rate > 1e-3 else ("cM per base", rate / 100)
    problem = f"{longest.name} is {morgans:,.6g} Morgans long"
    hint = (
        f"Rates are in Morgans per base: if {rate:.3g} is in {unit}, it should be {converted:.3g}."
    )
    if morgans > MAX_MORGANS:
        raise PopsimError(f"chromosome {problem}, above the limit of {MAX_MORGANS:,}. {hint}")
    log.warning("Chromosome %s, where real ones have about 0.5 to 3. %s", problem, hint)


def _parse_position(
    chromosomes: Sequence[Chromosome], raw_value: Any, can_extend: bool
) -> GenomicPosition:
    """With `can_extend`, the position may equal the length, as that of a map's last marker does."""
    text = ":".join(map(str, raw_value)) if isinstance(raw_value, tuple | list) else str(raw_value)
    name, separator, raw_position = text.rpartition(":")
    if not separator and len(chromosomes) > 1:
        raise PopsimError(
            f"position {text} needs its chromosome, as in {chromosomes[0].name}:{text.strip()}"
        )
    index = get_chromosome_index(chromosomes, name) if separator else 0
    length = chromosomes[index].length
    description = f"a position on chromosome {chromosomes[index].name}"
    if can_extend:
        with contextlib.suppress(PopsimError):
            max_position = min(length, MAX_BASES - 1)
            return GenomicPosition(index, parse_integer(description, raw_position, 0, max_position))
    return GenomicPosition(index, parse_integer(description, raw_position, 0, length - 1))


def _parse_positions(
    chromosomes: Sequence[Chromosome], raw_value: Any, can_extend: bool
) -> tuple[GenomicPosition, ...]:
    if raw_value is None:
        return GenomicPosition(0, 0), GenomicPosition(0, chromosomes[0].length - 1)
    if isinstance(raw_value, str) and (
        grouped_number := re.search(r"\b\d{1,3}(,\d{3})*,0\d\d\b", raw_value)
    ):
        raise PopsimError(f"commas separate positions, so write {grouped_number[0]} without them")
    entries = to_list(raw_value)
    parse_integer("the number of positions", len(entries), 1, MAX_LOCI)
    return tuple(_parse_position(chromosomes, entry, can_extend) for entry in entries)


def parse_chromosomal_genome(options: Mapping[str, Any], has_sexes: bool) -> ChromosomalGenome:
    """Parse the genome's options. `genetic_map` and `interference` must already be loaded."""
    first_flag = format_flag(next(name for name in CHROMOSOME_OPTIONS if name in options))
    missing_flags = [
        format_flag(name)
        for name in ("sequence_length", "recombination_rate")
        if name not in options
    ]
    missing_message = f"{first_flag} needs {' and '.join(missing_flags)}, or a --genetic-map"
    conflict_message = (
        f"--recombination is for loci without positions, and cannot go with {first_flag}. A rate "
        "per base is --recombination-rate."
    )
    if "recombination" in options and not options.keys() & {"recombination_rate", "genetic_map"}:
        raise PopsimError(conflict_message)
    for name in CHROMOSOME_OPTIONS:
        if isinstance(options.get(name), set | frozenset):
            raise PopsimError(f"{name} cannot be a set, which has no order. Give a list.")
    if has_map := "genetic_map" in options:
        if "recombination_rate" in options:
            raise PopsimError("give either a --recombination-rate or a --genetic-map, not both")
        chromosomes = _extend_maps(
            options["genetic_map"], options.get("sequence_length"), "inheritance" in options
        )
    elif map_options := [name for name in MAP_FILE_OPTIONS if name in options]:
        raise PopsimError(f"{format_flag(map_options[0])} needs the file of a --genetic-map")
    elif "sequence_length" in options:
        lengths = _parse_lengths(options["sequence_length"])
        chromosomes = _build_uniform_chromosomes(lengths, options.get("recombination_rate", 0))
    else:
        raise PopsimError(missing_message)

    modes, inferred_modes = _resolve_inheritance(chromosomes, options, has_sexes)
    chromosomes = _apply_inheritance_and_interference(chromosomes, modes, options)
    # Only a haploid chromosome needs neither a map nor a rate.
    for chromosome in chromosomes[len(options.get("genetic_map", ())) :]:
        if chromosome.inheritance_mode.is_haploid or "recombination_rate" in options:
            continue
        if has_map:
            raise PopsimError(f"the map has no chromosome {chromosome.name}, which is not haploid")
        raise PopsimError(missing_message)
    _check_map_length(chromosomes)

    positions = _parse_positions(
        chromosomes, options.get("positions"), can_extend="sequence_length" not in options
    )
    for index, position in positions:
        if position >= chromosomes[index].length:
            chromosomes[index] = chromosomes[index].extend_to(position + 1)
    if parse_integer("--loci", options.get("loci", len(positions)), 1, MAX_LOCI) != len(positions):
        raise PopsimError("on chromosomes the loci are the --positions, so leave out --loci")
    explicit_count = len(positions) if "positions" in options else 0
    genome = ChromosomalGenome(
        tuple(chromosomes), positions, explicit_count, has_map, inferred_modes
    )
    # `dataclasses.replace` passes back the derived `recombination`, which is accepted unchanged.
    if "recombination" in options and options["recombination"] != list(map(float, genome.rates)):
        raise PopsimError(conflict_message)
    return genome
