"""`audit`: verdicts on the paper's results."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated

from popsim.analysis.auditing import claims
from popsim.analysis.auditing.claims import Evidence
from popsim.analysis.auditing.measurements import AuditSimulator
from popsim.analysis.plots.figure_options import FigureOptions, FigureSize, parse_figure_options
from popsim.analysis.plots.plottable import PlottableResult
from popsim.analysis.validation.estimation import Estimate
from popsim.analysis.validation.verdict import (
    FALSE_ALARM_RATE,
    PassFailResult,
    parse_false_alarm_rate,
)
from popsim.io.storage.outputs import create_output_directory, warn_unused_force
from popsim.io.storage.tables import write_csv
from popsim.model import shared_options as shared
from popsim.utils.arrays import Array
from popsim.utils.option import Option
from popsim.utils.parsing import PathLike, resolve_seed, resolve_threads
from popsim.utils.progress import log, track_progress
from popsim.utils.resources import parse_count
from popsim.utils.results import rows_to_columns
from popsim.utils.summaries import format_number, format_table, join_paragraphs, wrap_text

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_TABLE_NAME, _FIGURE_NAMES = "audit.csv", ("audit.png", "audit.pdf")
# The slowest limit is approached as N^(-1/2), which is 1e-8 at the N that is used.
_TOLERANCE = 1e-6
# An upper bound on the number of claims. The false-alarm rate is divided by it before they have
# been counted.
MAX_CLAIM_COUNT = 400


@dataclass(frozen=True, kw_only=True)
class Claim:
    """One result of the paper.

    Attributes:
        name: The result, as the paper names it.
        group: The part of the paper that it belongs to.
        printed: The value of the printed form, or NaN where the paper prints none.
        formula: The value of popsim's own form, which corrects any misprint.
        exact: The chain's value, at huge N for a limit.
        measured: The value among simulated individuals.
        stderr: Its standard error.
        measured_at: The N of that measurement.
        expected: The chain's value at that N.
        z: (measured − expected) / stderr, or NaN if the replicates are too few to test.
        holds: Whether the printed value is the exact one, and the measurement fits the chain.
        formula_holds: The same for `formula`.
    """

    name: str
    group: str
    printed: float
    formula: float
    exact: float
    measured: float
    stderr: float
    measured_at: int
    expected: float
    z: float
    holds: bool
    formula_holds: bool


@dataclass(frozen=True, kw_only=True)
class Audit(PassFailResult, PlottableResult):
    """Verdicts on the paper's results. It is true only if it passed.

    Its picture has two panels.

    Attributes:
        passed: Whether any claim that fails is a printed form whose correction holds.
        seed: The seed of the measurements.
        false_alarm_rate: The probability that any correct claim fails.
        claims: A `Claim` for each result.
    """

    passed: bool
    seed: int
    false_alarm_rate: float
    claims: tuple[Claim, ...]

    def to_dict(self) -> dict[str, Array]:
        """A row for each claim, with the fields of a `Claim`."""
        return rows_to_columns(map(vars, self.claims))

    def summary(self) -> str:
        header = (
            "result",
            "printed",
            "exact",
            "measured",
            "error",
            "at N",
            "chain there",
            "z",
            "holds",
        )
        failed, count = [claim.name for claim in self.claims if not claim.holds], len(self.claims)
        outcome = (
            "PASSED: every failure is a printed form whose correction holds"
            if self.passed
            else "FAILED: not every result has a form that holds"
        )
        return join_paragraphs(
            format_table([header, *map(_format_row, self.claims)], left_aligned=(0, 8)),
            "\n  ".join([f"{count - len(failed)} of {count} results hold. These do not:", *failed]),
            wrap_text(f"{outcome} (seed {self.seed}, false-alarm rate {self.false_alarm_rate:g})."),
        )

    def _draw_figure(self, figure_options: FigureOptions) -> Figure:
        from popsim.analysis.plots.audit import draw_audit_figure

        return draw_audit_figure(figure_options, self.to_dict())


def _format_row(claim: Claim) -> tuple[str, ...]:
    verdict = "yes" if claim.holds else "NO"
    if claim.holds != claim.formula_holds:
        verdict += "; its correction holds" if claim.formula_holds else "; popsim's formula FAILS"
    return (
        claim.name,
        format_number(claim.printed),
        format_number(round(claim.exact, 12)),
        format_number(claim.measured, ".5g"),
        format_number(claim.stderr, ".2g"),
        str(claim.measured_at),
        format_number(claim.expected, ".5g"),
        format_number(claim.z, "+.1f"),
        verdict,
    )


def audit(
    *,
    replicates: Annotated[
        int, Option("M", "populations for each measurement (default 1,000,000)")
    ] = 1_000_000,
    false_alarm_rate: shared.FalseAlarmRate = FALSE_ALARM_RATE,
    seed: shared.Seed = None,
    output: Annotated[
        PathLike | None,
        shared.describe_output("DIR", "write the table and a figure to this directory"),
    ] = None,
    force: shared.Force = False,
    figure_size: Annotated[FigureSize, shared.FIGURE_SIZE] = None,
    dpi: shared.Dpi = None,
    threads: shared.Threads = None,
) -> Audit:
    """Check each result of the paper against the exact chain and simulated individuals.

    Each measurement uses `replicates` populations. `output` is a directory for the table and the
    picture, whose `figure_size` and `dpi` are as for the result's `plot`.
    """
    count, threads = (
        parse_count("--replicates", replicates, min_count=10_000),
        resolve_threads(threads),
    )
    false_alarm_rate = parse_false_alarm_rate(false_alarm_rate)
    figure_options = parse_figure_options(figure_size, dpi, output is not None)
    warn_unused_force(output, force)
    output_directory = (
        None
        if output is None
        else create_output_directory(output, (_TABLE_NAME, *_FIGURE_NAMES), force)
    )
    simulator = AuditSimulator(
        resolve_seed(seed), count, threads, false_alarm_rate / MAX_CLAIM_COUNT
    )
    all_evidence = []
    with track_progress(None, "results") as advance:
        for group, iter_evidence in claims.CLAIM_GROUPS.items():
            for evidence in iter_evidence(simulator):
                all_evidence.append((group, evidence))
                advance(1)
    untested = [
        evidence.name for _, evidence in all_evidence if math.isnan(evidence.measured.p_value)
    ]
    if untested:
        log.warning(
            "At this false-alarm rate the replicates are too few to test %d measurements, such "
            "as %s. These results have no z, and rest on the exact chain alone.",
            len(untested),
            untested[0],
        )
    results = tuple(
        _evaluate_claim(group, evidence, false_alarm_rate / len(all_evidence))
        for group, evidence in all_evidence
    )
    passed = all(claim.formula_holds for claim in results)
    result = Audit(
        passed=passed, seed=simulator.seed, false_alarm_rate=false_alarm_rate, claims=results
    )
    if output_directory is not None:
        from popsim.analysis.plots.canvas import save_figure

        write_csv(output_directory / _TABLE_NAME, result.to_dict(), force)
        figure = result._draw_figure(figure_options)
        for name in _FIGURE_NAMES:
            save_figure(figure, output_directory / name, force)
    return result


def _evaluate_claim(group: str, evidence: Evidence, threshold: float) -> Claim:
    """Decide whether `evidence` holds. `threshold` is this claim's false-alarm rate."""
    name, printed, formula, exact, measured = evidence

    is_tested = not math.isnan(measured.p_value)
    z = Estimate(measured.value, measured.stderr).compute_z(measured.expected)

    def is_confirmed(value: float) -> bool:
        is_close = math.isclose(value, exact, rel_tol=_TOLERANCE, abs_tol=_TOLERANCE**2)
        return is_close and (not is_tested or bool(measured.p_value >= threshold))

    return Claim(
        name=name,
        group=group,
        printed=math.nan if printed is None else float(printed),
        formula=float(formula),
        exact=float(exact),
        measured=measured.value,
        stderr=measured.stderr,
        measured_at=measured.size,
        expected=measured.expected,
        z=z if is_tested else math.nan,
        holds=is_confirmed(float(formula if printed is None else printed)),
        formula_holds=is_confirmed(float(formula)),
    )
