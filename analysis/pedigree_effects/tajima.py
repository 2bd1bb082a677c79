"""`tajima`: the variance of Tajima's estimator over unlinked loci that share a pedigree."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated, Unpack

import numpy as np

from popsim.analysis.pedigree_effects.unlinked import (
    build_whole_genome_sample,
    format_unlinked_title,
    resolve_neutral_unlinked_model,
)
from popsim.analysis.plots import PICTURE_EXTENSIONS
from popsim.analysis.plots.figure_options import FigureOptions, FigureSize, parse_figure_options
from popsim.analysis.plots.plottable import PICTURE_OR_CSV, PlottableResult, write_output
from popsim.analysis.states import Demes
from popsim.analysis.theory.formulas import parse_theta
from popsim.analysis.theory.inputs import build_neutral_chain
from popsim.analysis.theory.tajima import compute_tajima_variance
from popsim.analysis.tracing.lineage_pairs import trace_loci
from popsim.analysis.tracing.replicates import ReplicateTracer
from popsim.analysis.validation.estimation import estimate_covariance
from popsim.engine.descent import Descent
from popsim.engine.rng import derive_key
from popsim.io.model_loading import Model
from popsim.io.storage.outputs import check_output
from popsim.model import shared_options as shared
from popsim.model.genome import MAX_LOCI
from popsim.model.options import ModelOptions
from popsim.utils.arrays import Array, Floats, Integers
from popsim.utils.option import Option
from popsim.utils.parallel import iter_batches, map_batches
from popsim.utils.parsing import parse_integer, resolve_seed, resolve_threads
from popsim.utils.progress import log
from popsim.utils.resources import parse_count
from popsim.utils.results import private_field
from popsim.utils.summaries import format_number, format_table, join_paragraphs, wrap_text

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PAIRS_PER_TASK = 20_000


@dataclass(frozen=True, kw_only=True)
class Tajima(PlottableResult):
    """The variance of Tajima's estimator over unlinked loci. Its picture has one panel.

    Attributes:
        loci: The numbers of loci that are averaged over. The next three have a value for each.
        estimate: The variance among the simulated pedigrees.
        stderr: Its standard error.
        exact: The exact variance, which is NaN for several loci past the limit on demes.
        floor: The exact variance with infinitely many loci.
        seed: The seed of the pedigrees and mutations.
    """

    loci: Integers
    estimate: Floats
    stderr: Floats
    exact: Floats
    floor: float
    seed: int
    _title: str = private_field("")

    def to_dict(self) -> dict[str, Array]:
        """A row for each number of `loci`, with `estimate`, `stderr`, `exact` and `z`."""
        z = (self.estimate - self.exact) / np.where(self.stderr > 0, self.stderr, np.nan)
        names = "loci", "estimate", "stderr", "exact"
        return {name: getattr(self, name) for name in names} | {"z": z}

    def summary(self) -> str:
        rows = [
            (
                f"{n:,}",
                format_number(estimate),
                format_number(stderr, ".3g"),
                format_number(exact),
                format_number(z, "+.2f"),
            )
            for n, estimate, stderr, exact, z in zip(*self.to_dict().values(), strict=True)
        ]
        header, floor_text = ("loci", "variance", "stderr", "exact", "z"), format_number(self.floor)
        return join_paragraphs(
            self._title,
            format_table([header, *rows, ("infinite", "", "", floor_text, "")], left_aligned=()),
            wrap_text(
                f"The rows share their pedigrees (seed {self.seed}), so their errors are "
                "correlated."
            ),
        )

    def _draw_figure(self, figure_options: FigureOptions) -> Figure:
        from popsim.analysis.plots.tajima import draw_tajima_figure

        points = self.loci, self.estimate, self.stderr
        return draw_tajima_figure(figure_options, self._title, *points, self.exact[0], self.floor)


def tajima(  # type: ignore[misc]  # A named parameter replaces a model's option.
    model: Model | None = None,
    *,
    theta: Annotated[
        float, Option("THETA", "4Nμ for each locus, with the sampled deme's N (default 1)")
    ] = 1,
    loci: Annotated[
        int, Option("L", "the largest number of loci to average over (default 1,000)")
    ] = 1000,
    state: shared.PairState = "q12",
    demes: Annotated[Demes, shared.SAMPLE_DEMES] = None,
    replicates: Annotated[int, Option("M", "independent pedigrees (default 4,000)")] = 4000,
    seed: shared.Seed = None,
    output: shared.TableOrPlotOutput = None,
    force: shared.Force = False,
    figure_size: Annotated[FigureSize, shared.FIGURE_SIZE] = None,
    dpi: shared.Dpi = None,
    threads: shared.Threads = None,
    **options: Unpack[ModelOptions],
) -> Tajima:
    """Measure the variance of Tajima's estimator of θ in many pedigrees, beside its exact value.

    In each pedigree, `loci` unlinked loci of one pair of haplotypes are traced and given
    infinite-sites mutations at θ = 4Nμ, where N is the size of the first individual's deme when it
    is sampled. `output` is a CSV file, or a picture of variance against loci, whose
    `figure_size` and `dpi` are as for the result's `plot`.
    """
    theta, model = parse_theta(theta), resolve_neutral_unlinked_model(model, options, "tajima")
    loci = parse_integer("--loci", loci, 1, MAX_LOCI)
    chain = build_neutral_chain(model, build_whole_genome_sample(model, state, demes))
    if chain.one_locus_reason:
        log.warning("There is no exact value for several loci: %s.", chain.one_locus_reason)
    pedigree_count = parse_count("--replicates", replicates, min_count=2)
    threads = resolve_threads(threads)
    extension = check_output(output, PICTURE_OR_CSV, force)
    figure_options = parse_figure_options(figure_size, dpi, extension in PICTURE_EXTENSIONS)
    seed = resolve_seed(seed)
    round_counts = np.outer(10 ** np.arange(5), [1, 2, 5]).ravel()
    locus_counts = np.union1d(round_counts[round_counts < loci], loci)
    averages = simulate_mean_differences(
        ReplicateTracer(model, chain.sample, seed), theta, locus_counts, pedigree_count, threads
    )
    centred = (averages - averages.mean(axis=0)).T
    estimate, stderr = np.transpose([estimate_covariance(column, column) for column in centred])
    result = Tajima(
        loci=locus_counts,
        estimate=estimate,
        stderr=stderr,
        exact=np.array([compute_tajima_variance(chain, theta, n) for n in locus_counts]),
        floor=compute_tajima_variance(chain, theta, math.inf),
        seed=seed,
        _title=f"{format_unlinked_title(model, chain.sample)}, θ = {theta:g}",
    )
    if output is not None:
        write_output(result, output, figure_options, force)
    return result


def simulate_mean_differences(
    replicates: ReplicateTracer, theta: float, loci: Integers, pedigree_count: int, threads: int
) -> Floats:
    """Return Tajima's estimator as [pedigree, k], over the first `loci[k]` loci."""
    locus_count, model = int(loci[-1]), replicates.model

    def simulate_batch(batch: range) -> Floats:
        keys, sampled = replicates.draw_keys_and_copies(batch)
        copies = sampled._replace(chromosomes=sampled.chromosomes.repeat(locus_count, axis=1))
        # Unlinked loci are independent meioses in the same pedigree.
        meiosis_keys = derive_key(keys.drops[:, None], np.arange(locus_count)).ravel()
        descent = Descent(
            model, keys._replace(pedigree=keys.pedigree.repeat(locus_count), meiosis=meiosis_keys)
        )
        (pairs,) = copies.build_pairs(descent, [0])
        trace_loci(descent, [0], [pairs])
        # Each branch runs from its copy's own generation to the common ancestor.
        branch_lengths = pairs.generation - sum(copies.generations[:2]) / 2
        rng = np.random.default_rng([replicates.seed, batch.start])
        differences = rng.poisson(branch_lengths * theta / (2 * replicates.sample.sizes[0]))
        return differences.reshape(-1, locus_count).cumsum(axis=1)[:, loci - 1] / loci

    batches = iter_batches(pedigree_count, _PAIRS_PER_TASK // locus_count)
    return np.concatenate(
        map_batches(simulate_batch, batches, threads, pedigree_count, "pedigrees")
    )
