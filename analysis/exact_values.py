"""`exact`: the chain's moments, as a result and as a file."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, fields
from typing import TYPE_CHECKING, Annotated, Any, Unpack

from popsim.analysis.decay import build_decay_chain, compute_decay_curve
from popsim.analysis.plots import PICTURE_EXTENSIONS
from popsim.analysis.plots.figure_options import FigureOptions, FigureSize, parse_figure_options
from popsim.analysis.plots.plottable import PICTURE_OR_CSV, PlottableResult, write_output
from popsim.analysis.states import Demes, Sample, format_heading, parse_sample
from popsim.analysis.theory import limits
from popsim.analysis.theory.formulas import build_two_locus_chain, compute_disequilibrium
from popsim.analysis.theory.inputs import require_neutral, require_paper_parameters
from popsim.analysis.theory.limits import SCENARIOS, Limit
from popsim.analysis.theory.moments import Moments, compute_moments
from popsim.analysis.theory.timeline import Chain
from popsim.io.model_loading import Model, resolve_model
from popsim.io.storage.outputs import check_output, find_extension
from popsim.model import shared_options as shared
from popsim.model.options import (
    ModelOptions,
    list_file_arguments,
)
from popsim.utils.arrays import Array
from popsim.utils.option import Option
from popsim.utils.parsing import PathLike, Rate, parse_choice, to_list
from popsim.utils.progress import track_progress, track_task
from popsim.utils.results import private_field, rows_to_columns
from popsim.utils.summaries import format_number, format_table, join_paragraphs, wrap_text

if TYPE_CHECKING:
    from matplotlib.figure import Figure

ALLELE_FIELDS = ("p_condition", "mean_frequency", "p_fixation", "mean_fixation_time")


@dataclass(frozen=True, kw_only=True)
class Exact(Moments, PlottableResult):
    """The exact moments of the coalescence times T_i and T_j at two loci, in generations.

    Its picture has one panel: the correlation against the distance from locus i, or against r.

    Attributes:
        mean_i: E[T_i].
        mean_j: E[T_j].
        var_i: Var(T_i).
        var_j: Var(T_j).
        cov: Cov(T_i, T_j). Under selection, or past the limit on demes for two loci, it is NaN, as
            are the next two.
        corr: Corr(T_i, T_j).
        p_equal: P(T_i = T_j).
        limit: The paper's large-N limit, or None if no scenario was named.
        locus_i: The first locus, counted from 0.
        locus_j: The second locus.
        r: The probability that a meiosis switches between those two. With two maps it is their
            mean, and on X or Z it is that of the sex which has two.
        sigma_d_squared: The linkage disequilibrium σ_d² at each of the rates in `ld`.
        p_condition: The probability that one attempt survives and meets the condition. The times
            are conditional on that. It is None without selection, as are the next three.
        mean_frequency: The allele's mean frequency in the present, given the condition.
        p_fixation: The unconditional probability that it ever fixes, if the present's rules go on.
        mean_fixation_time: The mean generations from its origin to fixation, if it fixes.
        note: Why some values are NaN, or "".
    """

    limit: Limit | None
    locus_i: int = field(compare=False)
    locus_j: int = field(compare=False)
    r: float = field(compare=False)
    sigma_d_squared: tuple[float, ...] = ()
    p_condition: float | None = None
    mean_frequency: float | None = None
    p_fixation: float | None = None
    mean_fixation_time: float | None = None
    note: str = ""
    _title: str = private_field("")
    _ld_rates: tuple[str, ...] = private_field(())
    _shows_r: bool = private_field(True)
    _model: Model = private_field()
    _sample: Sample = private_field()

    def _collect_moments(self) -> dict[str, float]:
        names = [moment.name for moment in fields(Moments)]
        names += ALLELE_FIELDS if self.p_condition is not None else ()
        return {name: getattr(self, name) for name in names}

    def _label_disequilibrium(self, label: str) -> dict[str, float]:
        pairs = zip(self._ld_rates, self.sigma_d_squared, strict=True)
        return {label + rate: value for rate, value in pairs}

    def to_dict(self) -> dict[str, Array]:
        """One row: the moments, any values of a selected allele, the loci and r.

        Then come any `limit_cov`, `limit_corr` and `sigma_d_squared:R`.
        """
        row = self._collect_moments() | {
            "locus_i": self.locus_i,
            "locus_j": self.locus_j,
            "r": self.r,
        }
        if self.limit:
            row |= {"limit_cov": self.limit.cov, "limit_corr": self.limit.corr}
        return rows_to_columns([row | self._label_disequilibrium("sigma_d_squared:")])

    def summary(self) -> str:
        values = self._collect_moments() | ({"r": self.r} if self._shows_r else {})
        values |= self._label_disequilibrium("σ_d² at r = ")
        rows = {name: (name, format_number(value, ".13g")) for name, value in values.items()}
        if not self.limit:
            return join_paragraphs(self._title, format_table(rows.values()), wrap_text(self.note))
        table = [("", "exact", f"limit ({self.limit.scenario})", "limit − exact", "")]
        limit_cells = {}
        for name, limit in (("cov", self.limit.cov), ("corr", self.limit.corr)):
            error = limit - values[name]
            direction = "overestimates" if error > 0 else "underestimates" if error < 0 else ""
            limit_cells[name] = (
                format_number(limit, ".13g"),
                format_number(error, "+.4g"),
                direction,
            )
        table += [(*row, *limit_cells.get(name, ("", "", ""))) for name, row in rows.items()]
        return join_paragraphs(
            self._title, format_table(table, left_aligned=(0, 4)), wrap_text(self.limit.note)
        )

    def _draw_figure(self, figure_options: FigureOptions) -> Figure:
        from popsim.analysis.plots.decay import draw_decay_figure

        scenario = self.limit.scenario if self.limit else None
        curve = compute_decay_curve(
            self._model, self._sample, (self.locus_i, self.locus_j), scenario
        )
        return draw_decay_figure(figure_options, self._title, curve, self.corr)


def _solve_under_selection(
    model: Model, sample: Sample, loci: tuple[int, int]
) -> tuple[Chain, dict[str, Any]]:
    """Return the chain, and the values of `ALLELE_FIELDS`."""
    # This import loads SciPy, which a neutral model does not need.
    from popsim.analysis.theory.selection.marginal import solve_selected_site

    model.genome.warn_of_unused_rates(loci)
    with track_progress(1, "chain") as advance, track_task(advance, 1):
        chain, *values, fixation = solve_selected_site(model, sample, loci, with_fixation=True)
    assert fixation is not None
    return chain, dict(zip(ALLELE_FIELDS, (*values, *fixation), strict=True))


def exact(
    model: Model | None = None,
    *,
    locus_i: shared.LocusI = 0,
    locus_j: shared.LocusJ = None,
    state: Annotated[str, shared.STATE] = "q12",
    demes: Annotated[Demes, shared.SAMPLE_DEMES] = None,
    scenario: Annotated[
        str | None,
        Option(
            "SCENARIO",
            "also show the paper's limit: i, ii, iii, iv, total-selfing or no-recombination",
        ),
    ] = None,
    ld: Annotated[
        Rate | Sequence[Rate] | None,
        Option("R1,R2", "also show the linkage disequilibrium σ_d² at these rates"),
    ] = None,
    output: Annotated[
        PathLike | None,
        shared.describe_output(
            "FILE", "write the values as .csv, or plot the correlation against distance"
        ),
    ] = None,
    force: shared.Force = False,
    figure_size: Annotated[FigureSize, shared.FIGURE_SIZE] = None,
    dpi: shared.Dpi = None,
    **options: Unpack[ModelOptions],
) -> Exact:
    """The exact moments of the coalescence times at two loci, T_i and T_j, at finite N.

    A list for `recombination` is one chromosome, of which only two loci are followed. With one
    selected site, each locus's moments are exact for hermaphrodites in one deme of up to 120.

    Args:
        scenario: Adds the paper's limit as N grows: "i", "ii", "iii", "iv", "total-selfing" or
            "no-recombination". It takes σ̃ = N·s and ρ̃ = N·r where the scenario scales them.
        ld: Adds the linkage disequilibrium σ_d² in the sample's deme, at each of these values of r.
    """
    model = resolve_model(model, options)
    check_output(output, PICTURE_OR_CSV, force, *list_file_arguments(options))
    is_drawn = output is not None and find_extension(output, PICTURE_OR_CSV) in PICTURE_EXTENSIONS
    figure_options = parse_figure_options(figure_size, dpi, is_drawn)
    (i, j), limit = model.genome.resolve_locus_pair(locus_i, locus_j), None
    if is_drawn:
        build_decay_chain(model, parse_sample(model, state, demes, (i, j)), (i, j))
    allele_values, notes = dict[str, Any](), []
    if model.natural_selection and scenario is ld is None:
        sample = parse_sample(model, state, demes, (i, j))
        chain, allele_values = _solve_under_selection(model, sample, (i, j))
        if math.isnan(allele_values["p_fixation"]):
            notes.append("The allele is kept segregating for too long to work out its fixation.")
        elif not allele_values["p_fixation"]:
            notes.append("The allele all but never fixes, so there is no time of fixation.")
    else:
        require_neutral(model, "--ld" if scenario is None else "--scenario")
        chain = build_two_locus_chain(model, i, j, state, demes)
    if chain.one_locus_reason:
        notes.insert(0, f"Only one-locus values are given, as {chain.one_locus_reason}.")
    if scenario is not None:
        name = parse_choice("--scenario", scenario, SCENARIOS)
        parameters = require_paper_parameters(chain, "--scenario")
        limit = limits.compute_limit(name, parameters, chain.sample.state)
    rates = [] if ld is None else to_list(ld)
    disequilibrium = (
        () if ld is None else compute_disequilibrium(rates, model, (i, j), demes).tolist()
    )
    with track_progress(1, "chain") as advance, track_task(advance, 1):
        moments = compute_moments(chain)
    if not (moments.var_i and moments.var_j):
        notes.append("A time that never varies has no correlation.")
    result = Exact(
        **vars(moments),
        limit=limit,
        locus_i=i,
        locus_j=j,
        r=float(chain.recombination),
        sigma_d_squared=tuple(disequilibrium),
        **allele_values,
        note=" ".join(notes),
        _title=format_heading(model, (i, j), chain.sample),
        _ld_rates=tuple(str(rate).strip() for rate in rates),
        _shows_r=model.loci != 2 or model.positions is not None,
        _model=model,
        _sample=chain.sample,
    )
    if output is not None:
        write_output(result, output, figure_options, force)
    return result
