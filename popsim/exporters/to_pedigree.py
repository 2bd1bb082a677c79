"""`pedigree`: a population's recent generations, as a `Pedigree`."""

from typing import Annotated, Unpack

import numpy as np

from popsim.model import shared_options as shared
from popsim.model.options import ReplicateOptions, format_flag
from popsim.model.pedigrees.pedigree import MAX_INDIVIDUALS, Pedigree
from popsim.model.pedigrees.records import build_empty_records
from popsim.model.size_table import build_size_table
from popsim.model.unused_options import list_options_unused_by_pedigree
from popsim.sources.ancestry import PopulationAncestry
from popsim.sources.population import Source, is_model, resolve_population
from popsim.sources.sampling import (
    Individuals,
    Samples,
    SampleSet,
    require_sample_within,
    take_sample,
)
from popsim.utils.errors import PopsimError
from popsim.utils.parsing import resolve_threads
from popsim.utils.progress import track_progress, warn_unused


def pedigree(
    source: Source = None,
    *,
    generations: shared.Generations = None,
    individuals: Annotated[Individuals, shared.INDIVIDUALS] = None,
    samples: Annotated[Samples, shared.SAMPLES] = None,
    seed: shared.SourceSeed = None,
    threads: shared.Threads = None,
    **options: Unpack[ReplicateOptions],
) -> Pedigree:
    """The `Pedigree` of a population, its file, or a model with a `seed`.

    Its founders lie `generations` back, or else where the population's do. `individuals` such as
    `[3, "g20i1"]`, or random `samples` such as 20 or `{"A": 10, "B@100": 5}`, keep only these and
    their ancestors. Ids are those of `export`, and the present comes first. `times` are the
    population's generations, `demes` its demes, and `sexes` its sexes, with the mother as the first
    parent. Clones are marked as in a breeder's records. The meioses are not kept.
    """
    population = resolve_population(source, seed, **options)
    if seed is not None and samples is None and not is_model(source):
        warn_unused("--seed", "it only chooses the individuals of --samples.")
    for name in list_options_unused_by_pedigree(population.model):
        if options.get(name) is not None:
            warn_unused(format_flag(name), "a Pedigree holds no meioses.")
    ancestry = PopulationAncestry(population)
    sample = take_sample(ancestry, generations, individuals, samples, seed)
    depth = sample.generations or ancestry.known_generations
    if depth is None:
        raise PopsimError("say how many --generations the pedigree should go back")
    require_sample_within(sample, depth)
    if sample.is_whole_present:
        _require_size(build_size_table(population.model.history).count_births(depth + 1))
    else:
        _require_size(depth - sample.steps[0])
    ancestry.verify_births(depth, resolve_threads(threads))
    return _build_pedigree(sample, depth)


def _build_pedigree(sample: SampleSet, depth: int) -> Pedigree:
    """Return `sample` and its ancestors in a population, back to generation `depth`."""
    ancestry, model = sample.ancestry, sample.ancestry.model
    batches, count, previous_generation = [], 0, 0
    with track_progress(depth, "generations") as advance:
        for births in sample.iter_births():
            _require_size(count := count + len(births.individuals))
            advance(births.step - previous_generation)
            previous_generation, is_clone = births.step, births.copied_homologs[:, 0] >= 0
            batch_generations = np.full(len(births.individuals), births.step)
            batches.append((batch_generations, births.individuals, births.parents, is_clone))
    generations, numbers, parents, is_clone = map(np.concatenate, zip(*batches, strict=True))
    # Rows are sorted by this key, and a parent is always one generation older.
    stride, offsets = int(numbers.max()) + 1, generations - generations[0]
    parent_rows = np.searchsorted(
        offsets * stride + numbers, (offsets[:, None] + 1) * stride + parents
    )
    parent_rows[parents < 0] = -1
    records = mother_slots = None
    if model.history.has_cloning:
        clone_of = np.where(is_clone, parent_rows[:, 0], -1)
        records = build_empty_records(count)._replace(clone_of=clone_of)
    if model.genome.sexes_differ:
        mother_slots = np.minimum(parent_rows[:, 0], 0).astype(np.int8)
    return Pedigree(
        ids=np.array(ancestry.get_ids(generations, numbers), object),
        parents=parent_rows,
        times=generations.astype(float),
        path=ancestry.path,
        demes=ancestry.get_deme_labels(generations, numbers),
        sexes=ancestry.get_sexes(generations, numbers) if model.mating_system.has_sexes else None,
        _records=records,
        _explicit_mother_slots=mother_slots,
    )


def _require_size(count: int) -> None:
    if count > MAX_INDIVIDUALS:
        raise PopsimError(
            f"this pedigree has more than the limit of {MAX_INDIVIDUALS:,} individuals. Take fewer "
            "--generations, or the ancestors of some --samples."
        )
