"""Assignment of a VCF's samples to founders: by a table, by ID, or at random."""

from typing import NamedTuple

import numpy as np

from popsim.engine.rng import derive_key, derive_population_keys
from popsim.genealogies.founders.founder_table import FounderTable
from popsim.genealogies.founders.options import FounderOptions
from popsim.io.founders.samples import SampleRow, read_samples
from popsim.model.pedigrees.ids import format_id, normalize_id
from popsim.sources.id_hashing import hash_ids
from popsim.utils.arrays import Array, Word
from popsim.utils.errors import PopsimError
from popsim.utils.progress import log, warn_unused
from popsim.utils.text import pluralize

# An index in the sampling stream that samples, mutations and pedigree founders do not use.
_ASSIGNMENT_KEY_INDEX = 2**62 + 2**61 + 2**60
_MAX_LISTED_NAMES = 4


class SampleAssignment(NamedTuple):
    """The VCF sample of each founder."""

    # In the order of `founder_table`. A founder that is no ancestor of the sample may have "".
    samples: list[str]
    founder_table: FounderTable
    # The key for other random draws about the founders.
    key: Word

    def get_samples_by_founder(self) -> dict[str, str]:
        pairs = zip(self.founder_table.ids, self.samples, strict=True)
        return {founder: sample for founder, sample in pairs if sample}


def _assign_by_table(founder_table: FounderTable, rows: list[SampleRow]) -> list[str]:
    indices = {name: index for index, name in enumerate(founder_table.ids)}
    samples = [""] * len(founder_table.ids)
    for row in filter(lambda row: row.founder, rows):
        name = format_id(row.founder)
        if (index := indices.get(name, indices.get(name.removeprefix("'")))) is None:
            raise PopsimError(
                f"--founder-samples gives a sample to {name!r}, who is no founder. The founders "
                f"are {_format_names(founder_table.ids)}."
            )
        if samples[index] not in ("", row.sample):
            raise PopsimError(f"--founder-samples gives the founder {name!r} two samples")
        samples[index] = row.sample
    return samples


def _format_names(names: list[str]) -> str:
    omitted_count = len(names) - _MAX_LISTED_NAMES
    listed = ", ".join(names[:_MAX_LISTED_NAMES])
    return f"{listed} and {omitted_count:,} more" if omitted_count > 0 else listed


def _assign_by_id(
    options: FounderOptions, founder_table: FounderTable, rows: list[SampleRow]
) -> list[str]:
    """Return each founder's sample of the same ID, or "".

    IDs that match only partly or approximately are an error, since they are more likely a typo than
    a request for random assignment.
    """
    samples_by_id = {format_id(row.sample): row.sample for row in rows}
    samples = [samples_by_id.get(name, "") for name in founder_table.ids]
    unmatched_ids = [
        founder_table.ids[index]
        for index in np.flatnonzero(founder_table.is_needed)
        if not samples[index]
    ]
    if not unmatched_ids or options.assign == "rest":
        return samples
    normalized_ids = {normalize_id(name): name for name in samples_by_id}
    near_match = next(
        (
            (founder_id, normalized_ids[normalize_id(founder_id)])
            for founder_id in unmatched_ids
            if normalize_id(founder_id) in normalized_ids
        ),
        None,
    )
    if options.assign == "ids" or any(samples) or near_match:
        source = options.files if options.samples is None else "--founder-samples"
        noun = "founders" if len(unmatched_ids) > 1 else "founder"
        raise PopsimError(
            f"{source} has no sample for the {noun} {_format_names(unmatched_ids)}. "
            + ("Is {!r} its {!r}? ".format(*near_match) if near_match else "")
            + "Pair them in a table, with --founder-samples; or give --assign rest for unused "
            "samples to go to these at random, or --assign random for all."
        )
    return samples


def _get_pool_demes(founder_table: FounderTable, pool: list[SampleRow]) -> Array | None:
    """Return the demes of `pool`, or None if they are to be ignored.

    They are ignored if the founders are all of one deme that no sample has.
    """
    demes = np.array([row.deme for row in pool], object)
    founder_demes = set(founder_table.demes.tolist())
    if not any(demes):
        return None
    if len(founder_demes) == 1 and not founder_demes & set(demes):
        warn_unused("the samples' demes", "the founders are of one deme, which is none of them.")
        return None
    return demes


def _assign_at_random(
    founder_table: FounderTable,
    samples: list[str],
    pool: list[SampleRow],
    key: Word,
    allows_repeats: bool,
    source: object,
) -> None:
    """Fill the empty entries of `samples`. Draws are keyed by name, so row order has no effect."""

    def compute_random_order(names: list[str], stream: int) -> Array:
        return derive_key(derive_key(key, stream), hash_ids(names)).argsort(kind="stable")

    pool = [pool[index] for index in compute_random_order([row.sample for row in pool], 0)]
    demes, sexes = _get_pool_demes(founder_table, pool), np.array([row.sex for row in pool], "U1")
    has_sexes = any(sexes)
    groups: dict[tuple[str, str], list[int]] = {}
    for index in compute_random_order(founder_table.ids, 1).tolist():
        if not samples[index]:
            deme = "" if demes is None else founder_table.demes[index]
            groups.setdefault((deme, founder_table.sexes[index] if has_sexes else ""), []).append(
                index
            )
    is_free = np.ones(len(pool), bool)
    # The most constrained groups choose first.
    for deme, sex in sorted(groups, key=lambda group: (group.count(""), group)):
        unassigned, is_eligible = groups[deme, sex], is_free & ((sexes == sex) | (not sex))
        candidates = np.flatnonzero(is_eligible & (demes == deme) if deme else is_eligible)
        if len(candidates) < (1 if allows_repeats else len(unassigned)):
            sex_label = {"F": "female ", "M": "male ", "": ""}[sex]
            hint = "Give --assign repeat to use each several times." if len(candidates) else ""
            founders = pluralize(len(unassigned), f"{sex_label}founder")
            if deme:
                founders += f" of the deme {deme}"
            raise PopsimError(
                f"{founders}, such as {founder_table.ids[unassigned[0]]!r}, must get a sample, "
                f"and {source} has {len(candidates):,} for that. {hint}".strip()
            )
        for index, pool_index in zip(
            unassigned, np.resize(candidates, len(unassigned)).tolist(), strict=True
        ):
            samples[index], is_free[pool_index] = pool[pool_index].sample, allows_repeats


def assign_samples(
    options: FounderOptions, founder_table: FounderTable, seed: int, needs_sexes: bool
) -> SampleAssignment:
    """Assign a sample to every founder that needs one. All replicates of `seed` get the same."""
    files = options.files
    key = derive_key(derive_population_keys(seed, 0).sampling, _ASSIGNMENT_KEY_INDEX)
    rows = list(map(SampleRow, files.samples))
    if options.samples is not None:
        rows = read_samples(options.samples, set(files.samples), files)
    if has_explicit_founders := any(row.founder for row in rows):
        if options.assign == "ids":
            raise PopsimError("give either --assign ids, or the founders in --founder-samples")
        samples = _assign_by_table(founder_table, rows)
    elif options.assign in ("random", "repeat"):
        samples = [""] * len(founder_table.ids)
    else:
        samples = _assign_by_id(options, founder_table, rows)
    assignment, used_samples = SampleAssignment(samples, founder_table, key), set(samples)
    if (
        all(samples[index] for index in np.flatnonzero(founder_table.is_needed))
        and not has_explicit_founders
    ):
        log.info("The founders have the samples of their own ids.")
        return assignment
    pool = list({row.sample: row for row in rows if row.sample not in used_samples}.values())
    unassigned = [index for index, sample in enumerate(samples) if not sample]
    if not founder_table.is_needed[unassigned].any():
        return assignment
    if needs_sexes and not any(row.sex for row in pool):
        raise PopsimError(
            "with sex chromosomes, a founder must be assigned a sample of its own sex. Give "
            "--founder-samples a table with the columns sample and sex."
        )
    source = files if options.samples is None else "--founder-samples"
    _assign_at_random(founder_table, samples, pool, key, options.assign == "repeat", source)
    summary = _format_names(
        [f"{founder_table.ids[index]} got {samples[index]}" for index in unassigned]
    )
    needs_hint = len(unassigned) > _MAX_LISTED_NAMES and options.sheet is None
    hint = " --founder-sheet lists all." if needs_hint else ""
    log.warning("Samples were assigned at random: %s.%s", summary, hint)
    return assignment
