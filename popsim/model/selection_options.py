"""Parse the options of selection into a `Selection`.

`population_size` is the N in values such as 2/N, or None with a Demes graph.
"""

from collections.abc import Iterable, Mapping
from fractions import Fraction
from typing import TYPE_CHECKING, Any

from popsim.model.demography import Demography
from popsim.model.dfe import DEFAULT_DOMINANCE, MAX_COEFFICIENT, parse_dfe
from popsim.model.genome import LocusGenome
from popsim.model.inheritance import AUTOSOME, InheritanceMode
from popsim.model.mating import Mating
from popsim.model.options import format_flag, list_part_options
from popsim.model.selection import SelectedSite, Selection
from popsim.model.times import TimeUnits
from popsim.utils.errors import PopsimError
from popsim.utils.parsing import (
    MAX_GENERATIONS,
    find_closest_name,
    parse_float,
    parse_integer,
    parse_probability,
    to_list,
)
from popsim.utils.progress import warn_unused
from popsim.utils.text import pluralize

if TYPE_CHECKING:
    from popsim.model.chromosomes import ChromosomalGenome, GenomicPosition

MAX_SITES = 32
PER_SITE_OPTIONS = (
    "selection",
    "dominance",
    "selected_site",
    "origin",
    "origin_frequency",
    "origin_alleles",
)
# These apply to both the named sites and the DFE.
_SHARED_OPTIONS = ("dominance", "selection_from")
_EXAMPLES = {
    "selection": "a coefficient, such as --selection 0.02",
    "dfe": "a DFE, such as --dfe fixed:-0.01",
}


def parse_selection(
    options: Mapping[str, Any],
    history: Demography,
    mating: Mating,
    genome: LocusGenome | ChromosomalGenome,
    population_size: int | None,
) -> Selection:
    names = [name for name in list_part_options("selection") if name in options]
    if not names:
        return Selection()
    for name in names:
        _require_main_option(name, options)
    history.require_living(0)
    since, start = (
        history.units.parse_time(format_flag(name), options[name]) if name in options else None
        for name in ("since", "selection_from")
    )
    sites: tuple[SelectedSite, ...] = ()
    if "selection" in options:
        sites = _parse_sites(options, history, mating, genome, population_size)
    raw_condition = options.get("final_frequency", None if since is None else 1)
    condition = None if raw_condition is None else _parse_condition(raw_condition, population_size)
    selection = Selection(sites, start, condition, since)
    for mode in dict.fromkeys(selection.inheritance_modes):
        present_sizes = (deme.compute_size(0) for deme in history.demes)
        _require_satisfiable_condition(selection, _count_haplotypes(mating, mode, present_sizes))
    if "dfe" not in options:
        if start is not None and start >= max(site.origin or 0 for site in sites):
            warn_unused("--selection-from", "no allele is older than that generation.")
        return selection
    if isinstance(genome, LocusGenome):
        raise PopsimError(
            "--dfe needs chromosomes: a --sequence-length with a --recombination-rate, or a "
            "--genetic-map"
        )
    if start == 0:
        raise PopsimError("with --selection-from 0, no mutation of the DFE would ever arise")
    selection = selection._replace(dfe=parse_dfe(options, genome))
    if start is None:
        return _add_burn_in(selection, options.get("dfe_burn_in"), history, mating)
    if "dfe_burn_in" in options:
        warn_unused("--dfe-burn-in", "--selection-from sets the start of the DFE's mutations.")
    return selection._replace(mutation_start=start)


def _require_main_option(name: str, options: Mapping[str, Any]) -> None:
    """Reject the option `name` without the `selection` or `dfe` that it modifies."""
    if name in _SHARED_OPTIONS:
        main_options = ["selection", "dfe"]
    else:
        main_options = ["dfe" if name.startswith("dfe") else "selection"]
    if not options.keys() & main_options:
        examples = " or ".join(_EXAMPLES[main_option] for main_option in main_options)
        raise PopsimError(f"{format_flag(name)} needs {examples}")


def _parse_sites(
    options: Mapping[str, Any],
    history: Demography,
    mating: Mating,
    genome: LocusGenome | ChromosomalGenome,
    population_size: int | None,
) -> tuple[SelectedSite, ...]:
    columns = {name: _split_by_site(options[name]) for name in PER_SITE_OPTIONS if name in options}
    site_count = len(columns["selected_site"]) if "selected_site" in columns else 1
    parse_integer("the number of selected sites", site_count, 1, MAX_SITES)
    for name, values in columns.items():
        if len(values) not in (1, site_count):
            raise PopsimError(
                f"{format_flag(name)} has {len(values)} values, and --selected-site names "
                f"{pluralize(site_count, 'site')}. Give one value for all, or one for each."
            )
    rows = (
        {name: values[index % len(values)] for name, values in columns.items()}
        for index in range(site_count)
    )
    sites = tuple(
        _parse_site(row, "since" in options, history, mating, genome, population_size)
        for row in rows
    )
    if len({site.position for site in sites}) < site_count:
        raise PopsimError("--selected-site names a site twice. Each site has one selected allele.")
    return sites


def _split_by_site(raw_value: Any) -> list[Any]:
    """Where commas separate the demes of one site, semicolons separate the sites."""
    if isinstance(raw_value, Mapping):
        return [raw_value]
    if isinstance(raw_value, set | frozenset):
        raise PopsimError("the values for selected sites cannot be a set, which has no order")
    if isinstance(raw_value, str) and ("=" in raw_value or ";" in raw_value):
        return list(raw_value.split(";"))
    return to_list(raw_value)


def _parse_site(
    site_options: dict[str, Any],
    has_since: bool,
    history: Demography,
    mating: Mating,
    genome: LocusGenome | ChromosomalGenome,
    population_size: int | None,
) -> SelectedSite:
    position, label = _parse_site_position(genome, site_options.get("selected_site"))
    coefficients, dominance = (
        _parse_by_deme(name, site_options.get(name, default), default, history, population_size)
        for name, default in (("selection", 0.0), ("dominance", DEFAULT_DOMINANCE))
    )
    origin, origin_deme = _parse_origin(history, site_options.get("origin"), has_since)
    frequency = None
    if (raw_frequency := site_options.get("origin_frequency")) is not None:
        frequency = parse_probability("--origin-frequency", raw_frequency, population_size)
    mode = genome.inheritance_modes[0 if isinstance(position, int) else position.chromosome_index]
    site = SelectedSite(
        position, label, coefficients, dominance, origin, origin_deme, frequency, "", mode
    )
    demes = history.demes if origin_deme is None else [history.demes[origin_deme]]
    deme_sizes = [deme.compute_size(origin or 0) for deme in demes]
    if not (haplotype_count := _count_haplotypes(mating, mode, deme_sizes)):
        raise PopsimError(f"nobody at the allele's origin has a chromosome with {mode} inheritance")
    if not site.count_origin_copies(haplotype_count):
        raise PopsimError(
            f"an origin frequency of {raw_frequency} rounds to none of the {haplotype_count:,} "
            "chromosomes"
        )
    raw_alleles = site_options.get("origin_alleles")
    return site if raw_alleles is None else _add_carriers(site, raw_alleles, mating, deme_sizes)


def _parse_site_position(
    genome: LocusGenome | ChromosomalGenome, raw_value: Any
) -> tuple[int | GenomicPosition, str]:
    """Return the position and its normalized text."""
    if isinstance(genome, LocusGenome):
        locus = parse_integer(
            "with loci and no chromosomes, the selected site is a locus, which",
            0 if raw_value is None else raw_value,
            0,
            genome.locus_count - 1,
        )
        return locus, str(locus)
    if raw_value is None:
        chromosome = genome.chromosomes[0]
        raise PopsimError(
            "say where selection acts, as in --selected-site "
            f"{chromosome.name}:{chromosome.length // 2}"
        )
    position = genome.parse_position(raw_value)
    return position, genome.format_position(position)


def _parse_coefficient(name: str, raw_value: Any, population_size: int | None) -> float:
    text = str(raw_value).strip().replace("−", "-")
    if "N" in text.upper() and "/" in text:
        magnitude = parse_probability(f"the size of {name}", text.lstrip("+-"), population_size)
        return float(-magnitude if text.startswith("-") else magnitude)
    numerator, _, denominator = text.partition("/")
    # Adding 0.0 normalizes -0.0.
    value = parse_float(name, numerator, -MAX_COEFFICIENT, MAX_COEFFICIENT) + 0.0
    if denominator:
        value /= parse_float(f"the denominator of {name}", denominator, 1, 1e18)
    return value


def _parse_deme(history: Demography, raw_name: object, option: str) -> int:
    if (name := str(raw_name).strip()) in history.names:
        return history.names.index(name)
    closest_name = find_closest_name(name, history.names)
    hint = f" Did you mean {closest_name}?" if closest_name else ""
    raise PopsimError(
        f"{format_flag(option)} names the deme {name!r}, and the model has "
        f"{', '.join(history.names)}.{hint}"
    )


def _parse_by_deme(
    name: str, raw_value: Any, default: float, history: Demography, population_size: int | None
) -> tuple[float, ...]:
    """Return the option `name` for each deme. Demes that a list omits get `default`."""
    if isinstance(raw_value, Mapping):
        pairs = list(raw_value.items())
    elif "=" in str(raw_value):
        pairs = [entry.rpartition("=")[::2] for entry in str(raw_value).split(",")]
    else:
        return (_parse_coefficient(format_flag(name), raw_value, population_size),) * len(
            history.demes
        )
    values = {
        _parse_deme(history, deme, name): _parse_coefficient(
            format_flag(name), value, population_size
        )
        for deme, value in pairs
    }
    if not values:
        raise PopsimError(f"{format_flag(name)} names no deme")
    if len(values) < len(pairs):
        raise PopsimError(
            f"{format_flag(name)} names a deme twice. Put a semicolon between two sites."
        )
    return tuple(values.get(deme, default) for deme in range(len(history.demes)))


def _parse_origin(
    history: Demography, raw_value: Any, has_since: bool
) -> tuple[int | None, int | None]:
    """Return the origin's generation and deme. With `since`, the option is only a deme."""
    text = "" if raw_value is None else str(raw_value).strip()
    name, _, raw_time = map(str.strip, text.rpartition("@"))
    if has_since:
        if "@" in text or text[:1].isdigit():
            raise PopsimError(
                "--since takes the place of an origin's generation. Give only one of them, or "
                "only a deme as --origin."
            )
        name, generation = text, None
    elif not raw_time:
        raise PopsimError(
            "say when the allele arose: --origin G generations ago, or --since G for a present "
            "that is G generations after it fixed. For one of real --founders, give "
            "--selected-variant."
        )
    else:
        # A deme's name without a time gets the second check's message.
        is_name = raw_time.isidentifier()
        time = raw_time if is_name else history.units.parse_time("--origin", raw_time)
        generation = parse_integer("--origin", time, 1, MAX_GENERATIONS)
    if not name:
        return generation, None
    deme = _parse_deme(history, name, "origin")
    if deme not in (living_demes := history.get_living_epochs(generation or 0)):
        living_names = ", ".join(history.names[index] for index in living_demes)
        raise PopsimError(
            f"the allele cannot arise in {name}, which is not alive in generation "
            f"{generation or 0:,}. That has {living_names}."
        )
    return generation, deme


def _count_haplotypes(mating: Mating, mode: InheritanceMode, deme_sizes: Iterable[int]) -> int:
    return sum(
        mode.count_copies(female_count := mating.count_females(size), size - female_count)
        for size in deme_sizes
    )


def _add_carriers(
    site: SelectedSite, raw_alleles: object, mating: Mating, deme_sizes: list[int]
) -> SelectedSite:
    if site.origin_frequency is not None or site.deme is not None:
        raise PopsimError(
            "--origin-alleles says who has the allele, so give no --origin-frequency, and no deme "
            "in --origin"
        )
    mode, slot_count = site.inheritance_mode, 2 * sum(deme_sizes)
    digits = raw_alleles.strip() if isinstance(raw_alleles, str) else ""
    if len(digits) != slot_count or digits.strip("01") or "1" not in digits:
        raise PopsimError(
            f"--origin-alleles must be text with a 0 or 1 for each of the origin's {slot_count:,} "
            "chromosomes, and at least one 1"
        )
    if mode != AUTOSOME:
        sexes = (
            int(index >= mating.count_females(size)) for size in deme_sizes for index in range(size)
        )
        for individual, sex in enumerate(sexes):
            empty_slots = {0, 1}.difference(mode.slots[sex])
            if any(digits[2 * individual + slot] == "1" for slot in empty_slots):
                raise PopsimError(
                    "--origin-alleles gives the allele to a chromosome that individual "
                    f"{individual} lacks under {mode} inheritance"
                )
    frequency = Fraction(digits.count("1"), _count_haplotypes(mating, mode, deme_sizes))
    return site._replace(origin_frequency=frequency, carriers=digits)


def _parse_condition(raw_value: Any, population_size: int | None) -> tuple[Fraction, Fraction]:
    bounds = [
        parse_probability("--final-frequency", value, population_size)
        for value in to_list(raw_value)
    ]
    if len(bounds) not in (1, 2) or bounds[0] > bounds[-1]:
        raise PopsimError(
            f"--final-frequency is MIN or MIN,MAX, with MIN ≤ MAX, and not {raw_value}"
        )
    return bounds[0], bounds[1] if len(bounds) == 2 else Fraction(1)


def _require_satisfiable_condition(selection: Selection, haplotype_count: int) -> None:
    if selection.since is not None and selection.start is not None:
        raise PopsimError(
            "--selection-from counts back from the present, which --since leaves open. For "
            "standing variation, give --origin and --final-frequency in place of --since. For the "
            "start of a DFE's mutations, give --dfe-burn-in in place of --selection-from."
        )
    if not (allowed_counts := selection.get_allowed_copy_counts(haplotype_count)):
        raise PopsimError(
            f"no frequency among the present's {haplotype_count:,} chromosomes meets "
            "--final-frequency, so its chance is 0. Widen it."
        )
    if selection.since is not None and not allowed_counts.start:
        raise PopsimError("--since counts from when the allele reached MIN, so MIN cannot be 0")


def _parse_burn_in(raw_value: object, units: TimeUnits, ancestral_size: int) -> int:
    """Parse a time, or a multiple of `ancestral_size` such as 20N."""
    if (text := str(raw_value).strip()).endswith("N"):
        multiple = parse_float("the multiple of N in --dfe-burn-in", text[:-1], 0, MAX_GENERATIONS)
        generations = round(multiple * ancestral_size)
    else:
        generations = units.parse_time("--dfe-burn-in", text)
    return parse_integer("--dfe-burn-in", generations, 1, MAX_GENERATIONS)


def _add_burn_in(
    selection: Selection, raw_burn_in: object, history: Demography, mating: Mating
) -> Selection:
    # This imports NumPy, which a model of abstract loci does not need.
    from popsim.model.burn_in import (
        count_ancestral_individuals,
        derive_burn_in,
        find_oldest_event,
        get_min_burn_in,
    )

    assert selection.dfe
    oldest_event = find_oldest_event(history, mating, selection.sites)
    min_burn_in, default_burn_in = get_min_burn_in(history), derive_burn_in(history, mating)
    # A heterozygote advantage s outweighs drift where N·s > 1, and the default spans at least 10N.
    advantage = selection.dfe.max_heterozygote_advantage
    is_balanced = advantage * default_burn_in > 10
    hint = "Give --dfe-burn-in or --selection-from, to say for how long mutations have arisen."
    if raw_burn_in is not None:
        burn_in = _parse_burn_in(raw_burn_in, history.units, count_ancestral_individuals(history))
    elif is_balanced:
        raise PopsimError(
            f"the DFE has overdominant mutations, with a heterozygote advantage of up to "
            f"{advantage:.3g}. They accumulate for much longer than neutral lineages take to "
            f"coalesce, so there is no default burn-in. {hint}"
        )
    elif default_burn_in > max(min_burn_in, MAX_GENERATIONS - oldest_event):
        raise PopsimError(
            f"the ancestral demes exchange so few migrants that the DFE needs a burn-in of "
            f"{default_burn_in:.1e} generations, and the limit is {MAX_GENERATIONS:.0e}. {hint}"
        )
    else:
        burn_in = default_burn_in
    is_implied = burn_in == default_burn_in == min_burn_in and not is_balanced
    return selection._replace(
        mutation_start=oldest_event + burn_in, burn_in=None if is_implied else burn_in
    )
