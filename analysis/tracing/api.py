"""`trace`: coalescence times of samples from one population or pedigree."""

from collections.abc import Callable, Sequence
from typing import Annotated, Any, Unpack

import numpy as np

from popsim.analysis.states import Demes, Sample, format_loci, format_sample
from popsim.analysis.tracing import locus_times
from popsim.analysis.tracing.copy_requests import CopyRequest, choose_copies
from popsim.analysis.tracing.lineage_pairs import (
    LineagePairs,
    compute_pair_batch_size,
    estimate_shared_work,
    trace_loci,
    trace_stored_block,
)
from popsim.analysis.tracing.named_individuals import IndividualNames
from popsim.analysis.tracing.pedigrees import trace_pedigree
from popsim.analysis.tracing.results import Times, write_times
from popsim.analysis.tracing.sampling import SampledCopies
from popsim.engine.blocks import BirthBlock
from popsim.engine.numbering import to_deme_numbering, to_generation_numbering
from popsim.io.model_loading import Model
from popsim.io.pedigrees.columns import Columns, Marks
from popsim.io.storage.outputs import check_output
from popsim.io.storage.tables import TABLE_EXTENSIONS
from popsim.model import shared_options as shared
from popsim.model.coalescence import estimate_coalescence_time
from popsim.model.options import (
    PopulationOptions,
    list_file_arguments,
)
from popsim.sources.ancestry import Ancestry, PopulationAncestry
from popsim.sources.pedigree_ancestry import PedigreeAncestry
from popsim.sources.population import (
    Population,
    get_descent,
    get_known_generations,
    is_recorded,
    open_birth_blocks,
)
from popsim.sources.resolution import AnySource, PedigreeArguments, is_seeded_source, resolve_source
from popsim.sources.standalone_pedigree import StandalonePedigreeAncestry
from popsim.utils.arrays import Array, Floats
from popsim.utils.errors import PopsimError
from popsim.utils.option import Option
from popsim.utils.parallel import iter_batches, map_batches, map_in_order, run_interruptibly
from popsim.utils.parsing import PathLike, resolve_threads
from popsim.utils.progress import track_progress, warn_unused
from popsim.utils.provenance import build_provenance
from popsim.utils.resources import parse_count, require_memory

SHARED_GENEALOGY_NOTE = (
    "These samples come from one population and share one genealogy. They are not independent, "
    "and their mean does not converge on the chain's expectation."
)
_STEPS_PER_TASK = 5_000_000


def trace(
    source: Annotated[AnySource, shared.POPULATION_OR_PEDIGREE] = None,
    *,
    state: Annotated[str | None, shared.STATE] = None,
    demes: Annotated[Demes, shared.SAMPLE_OR_FOUNDER_DEMES] = None,
    individuals: Annotated[IndividualNames | None, shared.INDIVIDUAL_PAIR] = None,
    samples: Annotated[
        int | None, Option("K", "samples to draw (default 1,000; with --individuals, 1)")
    ] = None,
    chromosomes: Annotated[
        Sequence[int] | Sequence[Sequence[int]] | Array | None, shared.SAMPLED_HAPLOTYPES
    ] = None,
    locus_i: shared.LocusI = 0,
    locus_j: shared.LocusJ = None,
    all_loci: Annotated[
        bool, Option("", "follow two haplotypes (q12 or q11) at every locus; by default one sample")
    ] = False,
    complete: Annotated[
        bool, Option("", "follow pairs past the founders, into the same seed's deeper past")
    ] = False,
    past: Model | None = None,
    columns: Annotated[Columns | None, shared.COLUMNS] = None,
    missing: Annotated[Marks | None, shared.MISSING] = None,
    inbred_founders: shared.InbredFounders = False,
    seed: shared.SourceSeed = None,
    output: Annotated[
        PathLike | None, shared.describe_output("TIMES", "write the times, as .csv, .csv.gz or .h5")
    ] = None,
    force: shared.Force = False,
    threads: shared.Threads = None,
    **options: Unpack[PopulationOptions],
) -> Times:
    """Follow pairs of gene copies at two loci back to their coalescence, in one population.

    The source may also be a `Pedigree` or its file, as for `popsim.genealogy`. Samples are then
    drawn from those with no children, `seed` gives the meioses, and `demes` are the founders'.

    Args:
        samples: How many to draw at random (1,000), from `demes`.
        individuals: Takes one sample, in these individuals, as for `condition`.
        seed: Chooses the samples, and is by default the population's.
    """
    arguments = PedigreeArguments(past, demes, columns, missing, inbred_founders)
    ancestry = resolve_source(source, seed, arguments, options, samples_from_demes=True)
    model, threads = ancestry.model, resolve_threads(threads)
    loci = model.genome.resolve_locus_pair(locus_i, locus_j)
    inputs = ancestry.path, individuals, *list_file_arguments(options)
    check_output(output, TABLE_EXTENSIONS, force, *inputs)
    if all_loci and (locus_i or locus_j is not None):
        raise PopsimError("give either --all-loci, or --locus-i and --locus-j, not both")
    if complete and isinstance(ancestry, StandalonePedigreeAncestry):
        raise PopsimError(
            "--complete needs a population above the founders. Give -N or --demography."
        )
    if chromosomes is not None and samples is not None:
        raise PopsimError("give either --chromosomes, or a state and samples to draw, not both")
    warn_of_unused_options(source, model, None if all_loci else loci, chromosomes, seed)
    seed, keys = ancestry.resolve_analysis_keys(seed)
    default_count = 1 if all_loci or individuals is not None else 1000
    sample_count = parse_count("--samples", default_count if samples is None else samples)
    request = CopyRequest(state, demes, individuals, chromosomes, None if all_loci else loci)
    is_unbounded = complete or ancestry.known_generations is None
    copies, state, demes, sample = choose_copies(
        ancestry, request, sample_count, keys.sampling, is_unbounded
    )
    t = _trace_all_loci(ancestry, copies, sample, complete, threads) if all_loci else None
    t_i, t_j = (
        trace_source(ancestry, copies, loci, complete, threads) if t is None else t.T[list(loci)]
    )
    haplotypes = copies.compute_haplotype_indices(model)
    if isinstance(ancestry, PedigreeAncestry):
        # In a pedigree, `demes` are those of the founders and not of the sample.
        demes = None
    sample_label = "named haplotypes" if state is None else format_sample(state, demes)
    loci_label = "" if all_loci else format_loci(model, loci)
    title = f"{ancestry}{loci_label}, {sample_label}, seed {ancestry.seed}"
    if seed != ancestry.seed:
        title += f"; samples from seed {seed}"
    times = Times(
        t_i=t_i,
        t_j=t_j,
        chromosomes=haplotypes,
        t=t,
        state=state,
        seed=seed,
        population_seed=ancestry.seed,
        _title=title,
        _notes=_build_notes(ancestry, t_i + t_j if t is None else t),
        _loci={} if t is None else locus_times.build_locus_columns(model),
        _ids=ancestry.get_user_ids(haplotypes // 2),
    )
    if output is not None:
        settings: dict[str, Any] = {"state": state, "complete": complete}
        settings |= {"all_loci": True} if all_loci else {"locus_i": loci[0], "locus_j": loci[1]}
        settings |= {"sampled_demes": demes} if demes else {}
        individual_settings = {} if individuals is None else {"individuals": individuals}
        settings |= {"inbred_founders": True} if inbred_founders else {}
        provenance = build_provenance(
            "trace",
            source=ancestry.path,
            samples=len(t_i),
            seed=seed,
            **settings,
            **individual_settings,
        )
        attributes = ancestry.build_file_attributes() | settings
        attributes |= {"note": SHARED_GENEALOGY_NOTE, "provenance": provenance}
        write_times(output, times.to_dict(), attributes, force)
    return times


def warn_of_unused_options(
    source: AnySource, model: Model, locus_pair: tuple[int, int] | None, chromosomes: Any, seed: Any
) -> None:
    """Warn of recombination rates outside `locus_pair`, and of a `seed` that has no effect."""
    if is_seeded_source(source):
        if locus_pair and model.genome.locus_count > 1:
            model.genome.warn_of_unused_rates(locus_pair)
    elif chromosomes is not None and seed is not None:
        warn_unused("--seed", "the haplotypes are named, and the population has its own seed.")


def _build_notes(ancestry: Ancestry, times: Floats) -> tuple[str, ...]:
    """Return the notes for the summary. `times` has a row for each sample."""
    notes = []
    if np.isnan(times).any():
        is_standalone = isinstance(ancestry, StandalonePedigreeAncestry)
        remedy = "A model, from -N or --demography," if is_standalone else "--complete"
        notes.append(f"Some pairs reached the founders uncoalesced. {remedy} follows them further.")
    if isinstance(ancestry, PedigreeAncestry):
        notes.append("These times are from one set of meioses. condition averages over many.")
    elif len(times) > 1:
        notes.append(f"{SHARED_GENEALOGY_NOTE} To test the chain, use validate.")
    return tuple(notes)


def _trace_all_loci(
    ancestry: Ancestry, copies: SampledCopies, sample: Sample | None, complete: bool, threads: int
) -> Floats:
    """Return the times of the two sampled haplotypes as float64 [sample, locus]."""
    if sample is not None:
        locus_times.require_two_haplotype_state(sample.state)
    locus_times.require_two_haplotypes(copies.chromosomes)
    locus_count, sample_count = ancestry.model.genome.locus_count, copies.chromosomes.shape[1]
    require_memory(
        120 * locus_count * sample_count,
        f"{sample_count:,} samples at {locus_count:,} loci",
        "Ask for fewer.",
    )
    is_on_demand = isinstance(ancestry, PopulationAncestry) and not is_recorded(ancestry.population)
    if is_on_demand and locus_times.is_genealogy_faster(ancestry.model, sample_count):
        # Imported here, so that other traces do not load the genealogy tracer.
        from popsim.analysis.tracing.many_loci import trace_many_loci

        max_generation = None if complete else ancestry.known_generations
        return trace_many_loci(ancestry.descent, copies, max_generation, threads)
    copies = copies.repeat_for_loci(locus_count)
    if sample is not None:
        copies = copies.move_to_occupied_slots(
            sample, list(map(ancestry.model.genome.get_inheritance_mode, range(locus_count)))
        )
    return trace_source(ancestry, copies, range(locus_count), complete, threads).T


def trace_source(
    ancestry: Ancestry, copies: SampledCopies, loci: Sequence[int], complete: bool, threads: int
) -> Floats:
    """Return the coalescence times as float64 [locus, sample], with NaN for uncoalesced pairs.

    With `complete`, tracing continues beyond the founders.
    """
    if isinstance(ancestry, PopulationAncestry):
        return trace_population(ancestry.population, copies, loci, complete, threads)
    assert isinstance(ancestry, PedigreeAncestry)
    model, sample_count = ancestry.model, copies.chromosomes.shape[1]
    max_generation = None if complete else ancestry.known_generations

    def trace_batch(rows: range) -> Floats:
        batch_copies = copies.chromosomes[:, rows.start : rows.stop]
        return trace_pedigree(
            ancestry, model, list(loci), ancestry.keys.meiosis, batch_copies, max_generation
        )[0]

    batch_size = compute_pair_batch_size(ancestry.estimate_step_count(), sample_count, threads)
    batches = iter_batches(sample_count, batch_size)
    return np.hstack(map_batches(trace_batch, batches, threads, sample_count, "samples"))


def trace_population(
    population: Population, copies: SampledCopies, loci: Sequence[int], complete: bool, threads: int
) -> Floats:
    """As `trace_source`: through the stored births where there are any, and on demand beyond."""
    model = population.model
    descent = get_descent(population)
    sample_count = copies.chromosomes.shape[1]
    table = run_interruptibly(lambda: copies.build_pair_table(descent, loci))
    pairs = LineagePairs(*table.reshape(3, -1))
    max_generation = None if complete else get_known_generations(population)
    if is_recorded(population):
        _renumber_pairs(model, pairs, to_generation_numbering)
        _trace_stored_births(population, np.array(loci), pairs, threads)
        _renumber_pairs(model, pairs, to_deme_numbering)

    # Loci that share their steps are traced in one task.
    loci_per_task = 2 if estimate_shared_work(model, loci) else 1

    def trace_batch(rows: range) -> None:
        offset, start = divmod(rows.start, sample_count)
        locus_pairs = [
            LineagePairs(*table[:, offset + locus_offset, start : start + len(rows)])
            for locus_offset in range(loci_per_task)
        ]
        trace_loci(descent, loci[offset : offset + loci_per_task], locus_pairs, max_generation)

    if complete or not is_recorded(population):
        batch_size = compute_pair_batch_size(
            estimate_coalescence_time(model), sample_count, threads
        )
        pair_count = len(pairs.x) // loci_per_task
        batches = (
            range(offset + batch.start, offset + batch.stop)
            for batch in iter_batches(sample_count, batch_size)
            for offset in range(0, pair_count, sample_count)
        )
        # All samples share one genealogy, whose depth is not known until it is reached.
        map_batches(trace_batch, batches, threads, pair_count, "pairs", qualifier="very roughly")
    x, y, generations = table
    return np.where(x == y, generations - float(copies.origin), np.nan)


def _renumber_pairs(model: Model, pairs: LineagePairs, numbering: Callable[..., Array]) -> None:
    x, y, generations = pairs
    x[:], y[:] = (
        numbering(model, chromosomes, generations.astype(np.int64)) for chromosomes in (x, y)
    )


def _trace_stored_births(
    population: Population, loci: Array, pairs: LineagePairs, threads: int
) -> None:
    """Trace `pairs` in one pass over the stored blocks, which ends when all have coalesced."""
    active, sample_count = np.arange(len(pairs.x)), len(pairs.x) // len(loci)

    def trace_batch(task: tuple[BirthBlock, Array]) -> None:
        block, rows = task
        batch_pairs = LineagePairs(*(column[rows] for column in pairs))
        trace_stored_block(
            block.start, *block.get_flat_arrays(), loci[rows // sample_count], batch_pairs
        )
        for column, batch_column in zip(pairs, batch_pairs, strict=True):
            column[rows] = batch_column

    with (
        open_birth_blocks(population, population.generations, threads) as blocks,
        track_progress(population.generations, "generations", qualifier="at most") as advance,
    ):
        for block in blocks:
            batches = iter_batches(
                len(active), max(1000, _STEPS_PER_TASK // len(block.generations))
            )
            tasks = [(block, active[batch.start : batch.stop]) for batch in batches]
            list(map_in_order(trace_batch, tasks, threads))
            active = active[pairs.x[active] != pairs.y[active]]
            advance(len(block.generations))
            if not len(active):
                return
