"""The option `inheritance`, and the modes that chromosomes' names imply by default."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

from popsim.model.chromosome_names import normalize_chromosome_name
from popsim.model.inheritance import AUTOSOME, INHERITANCE_MODES, InheritanceMode
from popsim.utils.errors import PopsimError
from popsim.utils.parsing import to_list
from popsim.utils.progress import log, warn_unused

BY_NAME = "names"
AUTOSOME_HINT = "If no chromosome is sex-linked or haploid, give --inheritance autosome."
_MODES_BY_LOWERCASE_NAME = {name.lower(): mode for name, mode in INHERITANCE_MODES.items()}
# These match normalized names. PLINK's XY is the pseudoautosomal region, and so an autosome.
_SEX_CHROMOSOME = re.compile(r"[xyzw]\d?|x[lr]")
_ORGANELLE = re.compile(r"mt|mt_?dna|mito\w*|pt|pltd|cp(_?dna)?|chloro\w*|plastid")
_LINKAGE_GROUP_PREFIX = re.compile(r"^lg[_.-]?(?=.)")
# Beside an adjacent Roman numeral or letter, these names are members of a series.
_SERIES_NEIGHBORS = {"x": {"ix", "xi"}, "xl": {"xxxix", "xli"}, "m": {"l", "n"}, "c": {"b", "d"}}


def _parse_mode(raw_value: object) -> InheritanceMode:
    if mode := _MODES_BY_LOWERCASE_NAME.get(str(raw_value).strip().lower()):
        return mode
    raise PopsimError(f"inheritance must be one of {', '.join(INHERITANCE_MODES)}, not {raw_value}")


def _normalize_name(name: str) -> str:
    return normalize_chromosome_name(_LINKAGE_GROUP_PREFIX.sub("", name.casefold()))


def infer_inheritance_modes(names: Sequence[str]) -> dict[str, InheritanceMode]:
    """Return the mode of each chromosome whose name is that of a sex chromosome or an organelle."""
    keys = {name: _normalize_name(name) for name in names}
    all_keys, modes = set(keys.values()), {}
    for name, key in keys.items():
        # M and MT have one key, but only M can be a member of a series.
        series_key = "m" if key == "mt" and name[-1] in "Mm" else key
        if not all_keys.isdisjoint(_SERIES_NEIGHBORS.get(series_key, ())):
            continue
        if _SEX_CHROMOSOME.fullmatch(key):
            modes[name] = INHERITANCE_MODES[key[0].upper()]
        # ChrC is the chloroplast of Arabidopsis. Without a prefix, C is only a letter.
        elif _ORGANELLE.fullmatch(key) or name.casefold() == "chrc":
            modes[name] = INHERITANCE_MODES["maternal"]
    return modes


def parse_inheritance(
    raw_value: Any,
) -> tuple[InheritanceMode | str | None, dict[str, InheritanceMode]]:
    """Return the whole genome's mode, which may be `BY_NAME`, and the modes by chromosome name."""
    if raw_value is None:
        return None, {}
    if isinstance(raw_value, Mapping):
        raw_value = [f"{name}={mode}" for name, mode in raw_value.items()]
    entries = [str(entry).rpartition("=") for entry in to_list(raw_value)]
    genome_values = [value.strip() for _, separator, value in entries if not separator]
    modes = {name.strip(): _parse_mode(value) for name, separator, value in entries if separator}
    if len(genome_values) > 1 or len(genome_values) + len(modes) < len(entries):
        raise PopsimError(
            "--inheritance takes one word for the whole genome, and names each other chromosome "
            "once, as in chrX=X,chrM=maternal"
        )
    if not genome_values:
        return None, modes
    return BY_NAME if genome_values[0].lower() == BY_NAME else _parse_mode(genome_values[0]), modes


def parse_locus_inheritance(raw_value: Any) -> InheritanceMode:
    genome_mode, modes_by_name = parse_inheritance(raw_value)
    if modes_by_name or isinstance(genome_mode, str):
        raise PopsimError(
            "loci without positions are all on one chromosome, so --inheritance is one word, such "
            "as X. For several chromosomes, give a --sequence-length or a --genetic-map."
        )
    return genome_mode or AUTOSOME


def _require_unambiguous_names(
    names: Sequence[str], inferred_modes: Mapping[str, InheritanceMode]
) -> None:
    """X1 and X2 are sex chromosomes in a platypus, but R also prefixes numbers with X."""
    numbered = [name for name in inferred_modes if re.fullmatch(r"[Xx]\d", name)]
    if numbered and all(name in inferred_modes or re.fullmatch(r"[Xx]\d+", name) for name in names):
        raise PopsimError(
            f"chromosome {numbered[0]} may be an X chromosome, or autosome {numbered[0][1]} with a "
            "prefix. Give --inheritance names for the first, or --inheritance autosome."
        )


def resolve_inheritance_modes(
    names: Sequence[str],
    genome_mode: InheritanceMode | str | None,
    explicit_modes: Mapping[str, InheritanceMode],
    has_sexes: bool,
) -> tuple[list[InheritanceMode], dict[str, InheritanceMode]]:
    """Return each chromosome's mode, and by name the modes that were inferred from names.

    The two differ for X and Z without sexes: every hermaphrodite has two copies.
    """
    if isinstance(genome_mode, InheritanceMode):
        default_mode, inferred_modes = genome_mode, {}
    else:
        default_mode, inferred_modes = AUTOSOME, infer_inheritance_modes(names)
    if genome_mode == BY_NAME and not inferred_modes:
        warn_unused("--inheritance names", "no chromosome has a name like X, Y, Z, W or MT.")
    inferred_modes = {
        name: mode for name, mode in inferred_modes.items() if name not in explicit_modes
    }
    if genome_mode is None and has_sexes:
        _require_unambiguous_names(names, inferred_modes)
    modes = {**dict.fromkeys(names, default_mode), **inferred_modes, **explicit_modes}
    mode_names = {mode.name for mode in modes.values()}
    if mode_names & {"X", "Y"} and mode_names & {"Z", "W"}:
        raise PopsimError(
            "a genome has either X and Y or Z and W, and this one has both. Give each "
            f"chromosome's inheritance, as in --inheritance Z=autosome. {AUTOSOME_HINT}"
        )
    sex_linked = {name: mode for name, mode in inferred_modes.items() if mode.is_sex_linked}
    if sex_linked and not has_sexes:
        for name, mode in sex_linked.items():
            if mode.is_haploid:
                raise PopsimError(
                    f"chromosome {name} is inherited as {mode}, which needs females and males. "
                    f"Give --mating two-sexes or monogamy, or --inheritance {name}=autosome."
                )
        log.info(
            "Hermaphrodites have two copies of chromosome %s. With --mating two-sexes it is "
            "sex-linked.",
            ", ".join(sex_linked),
        )
        modes |= dict.fromkeys(sex_linked, AUTOSOME)
    return list(modes.values()), inferred_modes
