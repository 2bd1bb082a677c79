"""`ibd`: the segments that the members of a sample share, and their realised kinship."""

import functools
from dataclasses import dataclass
from typing import Annotated, Unpack

import numpy as np

from popsim.analysis.segments import request
from popsim.analysis.segments.mosaics import build_mosaics
from popsim.analysis.segments.pair_tables import PairTables
from popsim.analysis.segments.sharing import IBD_STATES
from popsim.io.model_loading import Model
from popsim.io.pedigrees.columns import Columns, Marks
from popsim.io.storage.tables import CSV_EXTENSIONS
from popsim.model import shared_options as shared
from popsim.model.genetic_map import MAX_MORGANS
from popsim.model.options import ReplicateOptions
from popsim.sources.resolution import AnySource, FounderDemes, PedigreeArguments
from popsim.sources.sampling import Individuals, Samples
from popsim.utils.arrays import Array, Floats
from popsim.utils.option import Option
from popsim.utils.parallel import run_interruptibly
from popsim.utils.parsing import PathLike, parse_float
from popsim.utils.results import Result, private_field
from popsim.utils.summaries import format_number, format_table, join_paragraphs, wrap_text
from popsim.utils.text import pluralize

_FRACTION_COLUMNS = ("kinship", "ibd0", "ibd1", "ibd2")


@dataclass(frozen=True, kw_only=True)
class Ibd(Result):
    """What the members of a sample share by descent, in one set of meioses.

    Kinship, inbreeding and IBD fractions refer to autosomal bases, and count segments of any
    length. The two large tables, `to_dict()` and `pairs`, are computed on access.

    Attributes:
        ids: The sample, youngest first, in the order of the tables.
        inbreeding: Each individual's realised inbreeding, which is the fraction that is HBD.
        mean_kinship: The mean realised kinship of all pairs.
        related_pairs: How many pairs share any segment of an autosome.
        closest: The rows of `pairs` for up to ten related pairs, by descending kinship.
        segment_counts: How many segments of at least `min_cm` there are, by state.
        min_cm: The minimum length of a segment in the table.
        generations: Where the founders lie, or None if they are a pedigree's own.
        seed: The seed that chose the sample.
        population_seed: The seed of the population, or of a pedigree's meioses.
    """

    ids: Array
    inbreeding: Floats
    mean_kinship: float
    related_pairs: int
    closest: dict[str, Array]
    segment_counts: dict[str, int]
    min_cm: float
    generations: int | None
    seed: int
    population_seed: int
    _title: str = private_field("")
    _note: str = private_field("")
    _pair_tables: PairTables = private_field()

    def to_dict(self) -> dict[str, Array]:
        """A row for each segment: id1, id2, chromosome, left, right, cm and state."""
        return self._pair_tables.build_columns(
            self._pair_tables.segment_spec, sum(self.segment_counts.values())
        )

    @functools.cached_property
    def pairs(self) -> dict[str, Array]:
        """The table of `summary_sheet=`, as arrays by column, with a row for each pair.

        It has id1, id2, their realised kinship, the fractions ibd0, ibd1 and ibd2, the lengths
        ibd1_cm and ibd2_cm, and the individuals' inbreeding1 and inbreeding2.
        """
        return self._pair_tables.build_columns(
            self._pair_tables.summary_spec, self._pair_tables.pair_count
        )

    def summary(self) -> str:
        length_label = f" of at least {self.min_cm:g} cM" if self.min_cm > 0 else ""
        counts = ", ".join(f"{count:,} {state}" for state, count in self.segment_counts.items())
        statistics = [(f"segments{length_label}", counts)]
        if not np.isnan(self.inbreeding[0]):
            if pair_count := self._pair_tables.pair_count:
                statistics.append(("related pairs", f"{self.related_pairs:,} of {pair_count:,}"))
                statistics.append(("mean kinship", format_number(self.mean_kinship, ".4g")))
            statistics.append(("mean inbreeding", format_number(self.inbreeding.mean(), ".4g")))
        closest_columns = [self.closest[name].tolist() for name in ("id1", "id2")]
        closest_columns += [
            [f"{fraction:.4f}" for fraction in self.closest[name]] for name in _FRACTION_COLUMNS
        ]
        rows = [("id1", "id2", *_FRACTION_COLUMNS), *zip(*closest_columns, strict=True)]
        table = format_table(rows, left_aligned=(0, 1)) if self.related_pairs else ""
        if (omitted_count := self.related_pairs - len(rows) + 1) > 0:
            table += f"\n… and {pluralize(omitted_count, 'more related pair')}."
            table += " --summary-sheet writes all."
        return join_paragraphs(
            self._title, format_table(statistics, left_aligned=(0, 1)), table, wrap_text(self._note)
        )


def ibd(
    source: Annotated[AnySource, shared.POPULATION_OR_PEDIGREE] = None,
    *,
    samples: Annotated[Samples, shared.SAMPLES] = None,
    individuals: Annotated[Individuals, shared.INDIVIDUALS] = None,
    chromosome: shared.Chromosome = None,
    generations: shared.DescentGenerations = None,
    min_cm: Annotated[
        float, Option("CM", "list no shorter segment (default 0); the summary counts all")
    ] = 0,
    inbred_founders: shared.InbredFounders = False,
    past: Model | None = None,
    demes: Annotated[FounderDemes, shared.FOUNDER_DEMES] = None,
    columns: Annotated[Columns | None, shared.COLUMNS] = None,
    missing: Annotated[Marks | None, shared.MISSING] = None,
    seed: shared.SourceSeed = None,
    output: Annotated[
        PathLike | None, shared.describe_output("CSV", "write the segments as .csv or .csv.gz")
    ] = None,
    summary_sheet: Annotated[
        PathLike | None,
        Option(
            "CSV", "write each pair's realised kinship, and its fractions of IBD0, IBD1 and IBD2"
        ),
    ] = None,
    sample_sheet: shared.SampleSheet = None,
    force: shared.Force = False,
    threads: shared.Threads = None,
    **options: Unpack[ReplicateOptions],
) -> Ibd:
    """The segments that are identical by descent in every pair of a sample, and within each member.

    The source, the sample and the `seed` are as for `genealogy`, and the meioses are those of the
    same seed's VCF. A segment is a maximal run in one state. It is IBD2 where each haplotype of one
    individual has the same founder's haplotype as a different haplotype of the other, IBD1 where
    any other two have, and HBD where an individual's own two have.

    Args:
        summary_sheet: A .csv or .csv.gz for each pair's realised kinship and IBD fractions.
    """
    min_cm = parse_float("--min-cm", min_cm, 0, 100 * MAX_MORGANS)
    plan = request.build_segment_plan(
        source,
        PedigreeArguments(past, demes, columns, missing),
        samples,
        individuals,
        chromosome,
        generations,
        inbred_founders,
        seed,
        threads,
        options,
    )
    request.check_outputs(
        plan, output, CSV_EXTENSIONS, summary_sheet, sample_sheet, force, individuals, options
    )
    sample = plan.sample
    ids = sample.ancestry.get_ids(sample.steps, sample.individuals)
    pair_tables = run_interruptibly(
        lambda: PairTables(
            build_mosaics(plan, inbred_founders),
            ids,
            [*plan.chromosome_lengths],
            min_cm,
            plan.threads,
        )
    )
    outputs = (pair_tables.segment_spec, output), (pair_tables.summary_spec, summary_sheet)
    overview = pair_tables.summarize_and_write(
        [(spec, path) for spec, path in outputs if path is not None], force
    )
    request.write_sample_sheet(plan, sample_sheet, force)
    counts = dict(zip(IBD_STATES, overview.segment_counts.tolist(), strict=True))
    return Ibd(
        ids=np.array(ids, object),
        inbreeding=pair_tables.inbreeding,
        mean_kinship=overview.mean_kinship,
        related_pairs=overview.related_pairs,
        closest=overview.closest,
        segment_counts=counts,
        min_cm=min_cm,
        generations=plan.sample.founder_generation,
        seed=sample.seed,
        population_seed=sample.ancestry.seed,
        _title=request.format_title(plan, inbred_founders),
        _note=request.format_autosome_note(plan),
        _pair_tables=pair_tables,
    )
