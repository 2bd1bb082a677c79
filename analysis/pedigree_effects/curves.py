"""`curves`: survival curves given each of many pedigrees, beside the unconditional one."""

import math
import re
from collections.abc import Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated, Any, Unpack

import numpy as np

from popsim.analysis.allele_frequencies import is_segregating
from popsim.analysis.kinship.all_pairs import get_max_size_from
from popsim.analysis.kinship.one_pair import compute_pair_probabilities
from popsim.analysis.pedigree_effects.big_families import find_big_families
from popsim.analysis.pedigree_effects.unlinked import (
    build_whole_genome_sample,
    format_unlinked_title,
    remove_selection,
    resolve_unlinked_model,
)
from popsim.analysis.plots import PICTURE_EXTENSIONS
from popsim.analysis.plots.figure_options import FigureOptions, FigureSize, parse_figure_options
from popsim.analysis.plots.plottable import PICTURE_OR_CSV, PlottableResult, write_output
from popsim.analysis.states import Demes, Sample
from popsim.analysis.theory.distributions import compute_quantiles, compute_survival
from popsim.analysis.theory.inputs import build_neutral_chain
from popsim.analysis.theory.timeline import Chain
from popsim.analysis.tracing.sampling import draw_samples
from popsim.engine.births import MEMBER_MASK
from popsim.engine.descent import Descent
from popsim.io.model_loading import Model, resolve_model
from popsim.io.storage.outputs import check_output
from popsim.model import shared_options as shared
from popsim.model.mating import SELFING
from popsim.model.options import (
    ModelOptions,
    list_file_arguments,
)
from popsim.sources.population import build_descent
from popsim.utils.arrays import Array, Floats, Integers
from popsim.utils.option import Option
from popsim.utils.parallel import iter_batches, map_batches
from popsim.utils.parsing import (
    PathLike,
    Rate,
    parse_integer,
    resolve_seed,
    resolve_threads,
    to_list,
)
from popsim.utils.progress import log, track_progress
from popsim.utils.resources import require_memory
from popsim.utils.results import private_field
from popsim.utils.summaries import format_number, format_table, join_paragraphs, wrap_text

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MAX_SIZE, MAX_CURVES, MAX_PANELS = 2500, 1000, 6
_TOLERANCE, _LAST_TIME_QUANTILE, _MIN_LAST_TIME = 1e-7, 0.97, 10


@dataclass(frozen=True, kw_only=True)
class Curves(PlottableResult):
    """Survival curves P(T > t), given each of many pedigrees.

    Under selection they are for a locus that is unlinked to every selected site. The picture has a
    panel for each selfing rate.

    Attributes:
        selfing: The selfing rates, with NaN where they are a graph's own.
        times: The values of t, in generations back.
        conditional: `[selfing, pedigree, time]` is P(T > t) given that pedigree.
        exact: `[selfing, time]` is P(T > t) averaged over all pedigrees. Under selection it is
            that of the neutral model, for comparison.
        big: `[pedigree, time]` says whether a big family was born then, in any deme. Its step
            comes at the next time, that of its parents. Under selection it is for the first selfing
            rate, and the table has it for each.
        segregating: `[selfing, pedigree, time]` says whether a named site's allele segregated then.
            It is None without selection.
        seed: The seed of the pedigrees.
    """

    selfing: Floats
    times: Integers
    conditional: Floats
    exact: Floats
    big: Array
    segregating: Array | None = None
    seed: int
    _big_by_panel: Array = private_field()
    _title: str = private_field("")
    _has_sexes: bool = private_field(False)

    def to_dict(self) -> dict[str, Array]:
        """A row for each `selfing`, `pedigree` and `time`, with `conditional`, `exact`, `big`.

        Under selection `exact` is called `neutral`, and `segregating` follows.
        """
        columns = {
            "selfing": self.selfing[:, None, None],
            "pedigree": np.arange(len(self.big))[:, None],
            "time": self.times,
            "conditional": self.conditional,
            "exact" if self.segregating is None else "neutral": self.exact[:, None],
            "big": self._big_by_panel,
        } | ({} if self.segregating is None else {"segregating": self.segregating})
        shape = self.conditional.shape
        return {name: np.broadcast_to(column, shape).flatten() for name, column in columns.items()}

    def summary(self) -> str:
        shown_times = np.unique(np.geomspace(1, self.times[-1], 5).round().astype(int))
        exact_header = "P(T > t)"
        explanation = "P(T > t) is exact, and averaged over all pedigrees."
        if self.segregating is not None:
            exact_header = "neutral"
            explanation = (
                "The loci are unlinked to every selected site. Neutral is their exact P(T > t) "
                "without selection, averaged over all pedigrees."
            )
        pedigree_type = "simulated" if self.segregating is None else "selected"
        rows: list[tuple[str, ...]] = [("s", "t", exact_header, "least", "median", "most")]
        for rate, conditional, exact in zip(
            self.selfing, self.conditional, self.exact, strict=True
        ):
            for t in shown_times:
                probabilities = exact[t], *np.quantile(conditional[:, t], [0, 0.5, 1])
                rows.append(
                    (
                        format_number(rate),
                        f"{t:,}",
                        *(format_number(p, ".4f") for p in probabilities),
                    )
                )
        return join_paragraphs(
            self._title,
            format_table(rows, left_aligned=()),
            wrap_text(
                f"{explanation} The last three columns are of its value given each "
                f"{pedigree_type} one (seed {self.seed})."
            ),
        )

    def _draw_figure(self, figure_options: FigureOptions) -> Figure:
        from popsim.analysis.plots.conditional import draw_curves_figure

        rates = self.selfing + (math.nan if self._has_sexes else 0)
        masks = self._big_by_panel[..., :-1], self.segregating
        return draw_curves_figure(
            figure_options, self._title, rates, self.conditional, self.exact, *masks
        )


def curves(  # type: ignore[misc]  # A named parameter replaces a model's option.
    model: Model | None = None,
    *,
    selfing: Annotated[
        Rate | Iterable[Rate] | None,
        Option(
            "S1,S2",
            "one panel for each value (default 0,0.9; with a graph or sexes, the model as it is)",
        ),
    ] = None,
    state: shared.PairState = "q12",
    demes: Annotated[Demes, shared.SAMPLE_DEMES] = None,
    replicates: Annotated[int, Option("M", "pedigrees in each panel (default 30)")] = 30,
    seed: shared.Seed = None,
    output: Annotated[
        PathLike | None,
        shared.describe_output(
            "OUT", "plot the curves as .png, .pdf or .svg, or write them as .csv"
        ),
    ] = None,
    force: shared.Force = False,
    figure_size: Annotated[FigureSize, shared.FIGURE_SIZE] = None,
    dpi: shared.Dpi = None,
    threads: shared.Threads = None,
    **options: Unpack[ModelOptions],
) -> Curves:
    """The exact survival curve in each of `replicates` pedigrees, for each value of `selfing`.

    By default those are 0 and 0.9, but a `Model`, a graph or a mating with sexes has one panel,
    as it stands. The sample is individual 0 of its deme, or with state "q11" two individuals.
    Where their sex matters they are drawn, and the locus is inherited as the model's first is.
    Under selection the locus is unlinked to every selected site, and the exact curve beside the
    pedigrees is the neutral one. `output` is a CSV file, or a picture, whose `figure_size` and
    `dpi` are as for the result's `plot`.
    """
    models = _build_panel_models(model, selfing, options)
    sample = build_whole_genome_sample(models[0], state, demes)
    size_name = "population size N" if models[0].population_size else "the largest generation"
    parse_integer(
        f"{size_name} for exact curves", get_max_size_from(models[0], sample.origin), 1, MAX_SIZE
    )
    replicate_count = parse_integer("--replicates", replicates, 1, MAX_CURVES)
    threads = resolve_threads(threads)
    extension = check_output(output, PICTURE_OR_CSV, force, *list_file_arguments(options))
    figure_options = parse_figure_options(figure_size, dpi, extension in PICTURE_EXTENSIONS)
    resolved_seed, curve_count = resolve_seed(seed), replicate_count * len(models)
    chains = [build_neutral_chain(remove_selection(panel_model), sample) for panel_model in models]
    time_count = 1 + max(map(_choose_last_time, chains))
    require_memory(
        24 * (curve_count + 20) * time_count,
        f"curves over {time_count:,} generations",
        "Ask for fewer.",
    )
    times = np.arange(time_count)

    generations = range(sample.origin, sample.origin + time_count)
    shape = (len(models), replicate_count, time_count)
    has_big_family = np.zeros(shape, bool)
    segregating = np.zeros(shape, bool)
    is_lost = np.zeros(shape[:2], bool)
    selection = models[0].natural_selection

    def compute_curve(batch: range) -> Floats:
        index = panel, replicate = divmod(batch.start, replicate_count)
        descent = build_descent(models[panel], resolved_seed, replicate)
        has_big_family[index] = find_big_families(descent, generations).any(axis=1)
        if selection.sites and (selected_history := descent.selected_history):
            segregating[index] = is_segregating(
                selected_history.compute_frequencies(generations)
            ).any(axis=1)
            is_lost[index] = not selected_history.compute_alleles(0).any(axis=(0, 1)).all()
        with track_progress(time_count, "generations") as advance:
            probabilities, _ = compute_pair_probabilities(
                descent, sample, _choose_members(sample, descent), _TOLERANCE, advance, time_count
            )
        return np.maximum(0, 1 - np.cumsum(np.pad(probabilities, (1, time_count))[:time_count]))

    rates = np.array(
        [math.nan if panel_model.selfing is None else panel_model.selfing for panel_model in models]
    )
    # Selfing leaves fewer ancestors to visit. This formula fits the measured cost up to s = 0.9.
    costs = (1 - np.nan_to_num(rates) ** 2 / 2).repeat(replicate_count)
    costs /= costs.mean()
    survival_curves = map_batches(
        compute_curve,
        iter_batches(curve_count, 1),
        threads,
        curve_count,
        "pedigrees",
        weight=lambda batch: costs[batch.start],
    )
    if selection.condition is None and is_lost.any():
        log.warning(
            "A selected allele was lost in %s of the %s pedigrees. --final-frequency tries again "
            "until it is not.",
            f"{is_lost.sum():,}",
            f"{curve_count:,}",
        )
    # Each panel's own title has its selfing rate.
    title = (
        re.sub(r", s = [^,]+", "", format_unlinked_title(models[0], sample))
        + f": {replicate_count} pedigrees"
    )
    result = Curves(
        selfing=rates,
        times=times,
        conditional=np.reshape(survival_curves, shape),
        exact=np.array([compute_survival(chain, "i", times) for chain in chains]),
        big=has_big_family[0],
        segregating=segregating if selection else None,
        seed=resolved_seed,
        _big_by_panel=has_big_family,
        _title=f"{title} for each s" if len(models) > 1 else title,
        _has_sexes=models[0].mating_system.has_sexes,
    )
    if output is not None:
        write_output(result, output, figure_options, force)
    return result


def _build_panel_models(
    model: Model | None, selfing: Rate | Iterable[Rate] | None, options: dict[str, Any]
) -> list[Model]:
    """Return the model of each panel: one for each selfing rate."""
    is_plain_selfing = options.get("demography") is None and options.get("mating") in (
        None,
        SELFING,
    )
    rates = to_list((0, 0.9) if selfing is None and model is None and is_plain_selfing else selfing)
    parse_integer("the number of selfing values", len(rates), 1, MAX_PANELS)
    first_model = resolve_unlinked_model(model, options | {"selfing": rates[0]})
    return [first_model, *(resolve_model(first_model, {"selfing": rate}) for rate in rates[1:])]


def _choose_last_time(chain: Chain) -> int:
    """Return the last time of the curves: 5N in the paper's model, or else a high quantile."""
    if chain.parameters:
        return 5 * chain.parameters.size
    return max(
        _MIN_LAST_TIME, int(compute_quantiles(chain, "i", np.array([_LAST_TIME_QUANTILE]))[0])
    )


def _choose_members(sample: Sample, descent: Descent) -> list[int]:
    """Return the sample's indices within their demes: the first ones, or random if sex matters."""
    model = descent.model
    sex_matters = sample.sexes or (model.mating_system.has_sexes and model.history.has_cloning)
    if len({location.generation for location in sample.locations}) == 1 and not sex_matters:
        return [
            sample.locations[:rank].count(location)
            for rank, location in enumerate(sample.locations)
        ]
    copies = draw_samples(sample, descent.keys.sampling, 0)
    return (copies.chromosomes[:2, 0] >> 1 & MEMBER_MASK).tolist()
