"""`genealogy`: the tree sequence of a sample."""

from typing import Annotated, Any, Unpack

import tskit

from popsim.genealogies.assembly import assemble_tables, check_assembly_size
from popsim.genealogies.plan import GenealogyPlan, build_genealogy_plan
from popsim.genealogies.replicates import iter_replicates
from popsim.io.model_loading import Model
from popsim.io.pedigrees.columns import Columns, Marks
from popsim.model import shared_options as shared
from popsim.model.options import ReplicateOptions
from popsim.sources.resolution import (
    AnySource,
    FounderDemes,
    PedigreeArguments,
    is_seeded_source,
    resolve_source,
)
from popsim.sources.sampling import Individuals, Samples, take_sample, warn_of_unsampled_parents
from popsim.utils.errors import PopsimError
from popsim.utils.parsing import resolve_threads
from popsim.utils.progress import warn_unused
from popsim.utils.provenance import build_provenance


def genealogy(
    source: AnySource = None,
    *,
    samples: Annotated[Samples, shared.SAMPLES] = None,
    individuals: Annotated[Individuals, shared.INDIVIDUALS] = None,
    chromosome: shared.Chromosome = None,
    generations: shared.Generations = None,
    mutation_rate: float | None = None,
    replicates: int | None = None,
    ancestors: bool | None = None,
    past: Model | None = None,
    demes: Annotated[FounderDemes, shared.FOUNDER_DEMES] = None,
    columns: Annotated[Columns | None, shared.COLUMNS] = None,
    missing: Annotated[Marks | None, shared.MISSING] = None,
    inbred_founders: shared.InbredFounders = False,
    seed: shared.SourceSeed = None,
    threads: shared.Threads = None,
    **options: Unpack[ReplicateOptions],
) -> Any:
    """The simplified tree sequence of a sample, from only the births that its ancestors had.

    The source is a population, its file, or a model with a `seed`. The sample is `individuals`
    such as `[3, "g20i1"]` or a file with an id on each line, random `samples` such as 20 or
    `{"A": 10, "B@100": 5}`, or else the whole present. Chromosomes lie end to end, unless one
    `chromosome` is named.

    Every tree goes back to its common ancestor, or to roots in the `generations` that this call or
    the population was given. With `ancestors`, the nodes above the sample have individuals too,
    which is the default for abstract loci, and for a pedigree by itself.

    With a `mutation_rate` per base and generation, it has the neutral mutations of `export`.

    With `replicates`, an iterator over that many tree sequences is returned. They are those of
    `replicate=0`, 1, 2 and so on, or from a given `replicate` on: independent populations, or
    new meioses in a pedigree. Threads compute a few replicates ahead of the one in use.

    The source may also be a `Pedigree` or its file, read with `columns` and `missing`. Its sample
    is by default those with no children, and `individuals="all"` is everyone. The `seed` gives its
    meioses. With a model, by its options or as `past`, the founders are random members of that
    population, from `demes`. `inbred_founders` makes each a doubled haploid.
    """
    if replicates is not None and not is_seeded_source(source):
        raise PopsimError(
            "replicates needs a model or a pedigree, and a population is one replicate. For more "
            "like it, give its .model and a seed."
        )
    arguments = PedigreeArguments(past, demes, columns, missing, inbred_founders)
    needs_generations = mutation_rate is not None
    ancestry = resolve_source(source, seed, arguments, options, needs_generations=needs_generations)
    threads = resolve_threads(threads)
    if (
        seed is not None
        and samples is None
        and mutation_rate is None
        and not is_seeded_source(source)
    ):
        warn_unused("--seed", "it only chooses the individuals of --samples, and mutations.")
    sample = take_sample(ancestry, generations, individuals, samples, seed)
    plan = build_genealogy_plan(sample, chromosome, threads, options)
    rate, table_bytes = check_assembly_size(plan, mutation_rate)
    if individuals is None and samples is None:
        warn_of_unsampled_parents(sample)
    parameters: dict[str, Any] = {
        "individuals": individuals,
        "samples": samples,
        "chromosome": chromosome,
    }
    parameters |= {} if demes is None else {"demes": str(demes)}
    parameters |= {"inbred_founders": True} if inbred_founders else {}
    parameters |= {} if rate is None else {"mutation_rate": rate}

    def build_trees(plan: GenealogyPlan) -> tskit.TreeSequence:
        def build_record() -> str:
            return build_provenance(
                "genealogy", **plan.sample.describe_origin(), **parameters, ancestors=ancestors
            )

        return assemble_tables(
            plan, rate, ancestors, build_record, tskit.TableCollection.tree_sequence
        )

    if replicates is None:
        return build_trees(plan)
    return iter_replicates(plan, samples, replicates, table_bytes, build_trees)
