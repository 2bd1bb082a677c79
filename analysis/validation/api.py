"""`validate`: independent pairs of times against the backward chain."""

import math
import os
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Unpack

import numpy as np

from popsim.analysis.plots.figure_options import FigureOptions, FigureSize, parse_figure_options
from popsim.analysis.states import Demes, parse_sample
from popsim.analysis.theory.inputs import build_chain
from popsim.analysis.tracing.replicates import ReplicateTracer
from popsim.analysis.tracing.results import Times, write_times
from popsim.analysis.validation.diagnostics import NOT_INDEPENDENT, diagnose_times, has_shared_root
from popsim.analysis.validation.external_times import read_external_times
from popsim.analysis.validation.results import Validation
from popsim.analysis.validation.simulated_times import ENGINES, TimesSimulator
from popsim.analysis.validation.under_selection import (
    diagnose_selected_times,
    require_testable,
    validate_selected_replicates,
)
from popsim.analysis.validation.verdict import (
    FALSE_ALARM_RATE,
    Verdict,
    compute_verdict,
    parse_false_alarm_rate,
    require_variance,
)
from popsim.io.model_loading import Model, resolve_model
from popsim.io.storage.hdf5 import build_model_attributes
from popsim.io.storage.outputs import create_output_directory, warn_unused_force
from popsim.io.storage.tables import write_csv
from popsim.model import shared_options as shared
from popsim.model.options import ModelOptions
from popsim.sources.population import find_breeding_obstacle
from popsim.utils.arrays import Array
from popsim.utils.errors import PopsimError
from popsim.utils.option import Option
from popsim.utils.parsing import PathLike, parse_choice, parse_path, resolve_seed, resolve_threads
from popsim.utils.progress import format_duration, log, track_progress, track_task, warn_unused
from popsim.utils.provenance import build_provenance
from popsim.utils.resources import parse_count

_TIMES_NAME, _TABLE_NAME, _FIGURE_NAMES = (
    "times.h5",
    "validation.csv",
    ("validation.png", "validation.pdf"),
)
_MAX_BREEDING_SECONDS = 60
_ON_DEMAND_NOTE = "Only the sample's ancestors are then computed, and the times are the very same."


def validate(
    model: Model | None = None,
    *,
    locus_i: shared.LocusI = 0,
    locus_j: shared.LocusJ = None,
    state: Annotated[str, shared.STATE] = "q12",
    demes: Annotated[Demes, shared.SAMPLE_DEMES] = None,
    replicates: Annotated[
        int | None, Option("M", "independent populations, with one sample each (default 10,000)")
    ] = None,
    engine: Annotated[
        str | None,
        Option(
            "ENGINE",
            "forward, on-demand (the same times, faster) or chain (the exact chain); by default "
            "forward, unless that would take over a minute or the model has selection",
        ),
    ] = None,
    times: Annotated[
        PathLike | Array | Times | None,
        Option("FILE", "test another program's independent (T_i, T_j) pairs instead"),
    ] = None,
    false_alarm_rate: shared.FalseAlarmRate = FALSE_ALARM_RATE,
    seed: shared.Seed = None,
    output: Annotated[
        PathLike | None,
        shared.describe_output("DIR", "write the times, the table and a figure to this directory"),
    ] = None,
    force: shared.Force = False,
    figure_size: Annotated[FigureSize, shared.FIGURE_SIZE] = None,
    dpi: shared.Dpi = None,
    threads: shared.Threads = None,
    **options: Unpack[ModelOptions],
) -> Validation:
    """Test simulated coalescence times at two loci against their exact distribution.

    With one selected site, each step of its genotype counts is tested too, and the times are tested
    given those counts. Given `times` then need a model that `exact` reaches.

    Args:
        engine: "forward" breeds all individuals, and "on-demand" gives the same times from the
            sample's ancestors alone. "chain" samples the exact chain itself. The default is
            "forward", or "on-demand" where that would take over a minute or cannot be done, and
            under selection.
        times: Another program's times in place of an engine's, as a file or as an array with the
            columns T_i and T_j. The rows of `trace` are not independent, and get no verdict.
    """
    model = resolve_model(model, options)
    model.genome.warn_of_unused_rates(loci := model.genome.resolve_locus_pair(locus_i, locus_j))
    sample = parse_sample(model, state, demes, loci)
    has_selection, verdict = bool(model.natural_selection), None
    if not has_selection:
        require_variance(chain := build_chain(model, sample, loci))
    false_alarm_rate, threads = parse_false_alarm_rate(false_alarm_rate), resolve_threads(threads)
    figure_options = parse_figure_options(figure_size, dpi, output is not None)
    warn_unused_force(output, force)
    if times is None:
        engine = None if engine is None else parse_choice("--engine", engine, ENGINES)
        count = parse_count("--replicates", 10_000 if replicates is None else replicates)
        seed = resolve_seed(seed)
        output_directory = _prepare_output_directory(output, force)
        simulator = _choose_simulator(
            engine, ReplicateTracer(model, sample, seed, loci), count, threads
        )
        engine, is_traced = simulator.name, False
        if has_selection:
            forward_times = (
                simulator.simulate_times(count, threads) if engine == "forward" else None
            )
            verdict, chain, (t_i, t_j) = validate_selected_replicates(
                model, simulator.replicates, count, false_alarm_rate, threads, forward_times
            )
        else:
            t_i, t_j = simulator.simulate_times(count, threads)
    elif engine is not None or replicates is not None:
        raise PopsimError("give either times, or an engine and replicates to simulate, not both")
    else:
        if seed is not None:
            warn_unused("--seed", "with --times nothing is simulated.")
        (t_i, t_j), is_traced = read_external_times(times)
        seed, output_directory = None, _prepare_output_directory(output, force)
        with track_progress(1, "chain") as advance, track_task(advance, 1):
            chain = build_chain(model, sample, loci)
    if verdict is None:
        verdict = compute_verdict(chain, t_i, t_j, false_alarm_rate, threads)
    hints: tuple[str, ...] = ()
    # A trace's columns do not prove dependence: each row may come from a trace of its own.
    if is_traced and (not verdict.passed or has_shared_root(t_i, t_j)):
        verdict, hints = _withdraw_verdict(verdict), (NOT_INDEPENDENT,)
    elif times is not None and verdict.passed is False:
        hints = (
            diagnose_selected_times(model, chain, loci, t_i, t_j, false_alarm_rate)
            if has_selection
            else diagnose_times(model, chain, loci, t_i, t_j, false_alarm_rate)
        )
    result = Validation(
        **vars(verdict),
        model=model,
        state=sample.state,
        demes=sample.format_demes(model) or None,
        engine=engine,
        seed=seed,
        hints=hints,
        t_i=t_i,
        t_j=t_j,
        _sample=sample,
        _loci=loci,
        _chain=chain if has_selection else None,
        _file=str(times) if isinstance(times, str | os.PathLike) else "",
    )
    if output_directory is not None:
        _write_outputs(output_directory, result, loci, figure_options, force)
    return result


def _choose_simulator(
    name: str | None, replicates: ReplicateTracer, count: int, threads: int
) -> TimesSimulator:
    """Return the engine `name`. If that is None, use forward unless it is slow or infeasible."""
    if replicates.model.natural_selection:
        require_testable(replicates)
        # The selected generations are bred whole by either engine.
        name = name or "on-demand"
    if name is None:
        reason = (
            find_breeding_obstacle(replicates.model)
            or _describe_slow_breeding(replicates, count, threads)
            or _describe_memory_shortage(replicates, min(count, threads))
        )
        if reason:
            log.warning("Working on demand, as %s. %s", reason, _ON_DEMAND_NOTE)
        return TimesSimulator("on-demand" if reason else "forward", replicates)
    if name == "forward" and (reason := _describe_slow_breeding(replicates, count, threads)):
        log.warning("Consider --engine on-demand, as %s. %s", reason, _ON_DEMAND_NOTE)
    return TimesSimulator(name, replicates)


def _describe_slow_breeding(replicates: ReplicateTracer, count: int, threads: int) -> str:
    seconds = TimesSimulator("forward", replicates).estimate_seconds(count, threads)
    if seconds <= _MAX_BREEDING_SECONDS:
        return ""
    return f"breeding forward (--engine forward) would take roughly {format_duration(seconds)}"


def _describe_memory_shortage(replicates: ReplicateTracer, threads: int) -> str:
    try:
        replicates.require_forward_memory(threads)
    except PopsimError:
        return "whole populations would not fit the memory"
    return ""


def _withdraw_verdict(verdict: Verdict) -> Verdict:
    """Keep only the estimates of `verdict`, since errors and p-values assume independent rows."""
    nan = math.nan
    return replace(
        verdict,
        passed=None,
        p_value=nan,
        statistics={
            name: replace(
                statistic, stderr=nan, z=nan, p_value=nan, note="the rows are not independent"
            )
            for name, statistic in verdict.statistics.items()
        },
        distributions={
            name: replace(fit, p_value=nan) for name, fit in verdict.distributions.items()
        },
    )


def _prepare_output_directory(output: PathLike | None, force: bool) -> Path | None:
    if output is None:
        return None
    return create_output_directory(
        parse_path("--output", output), (_TIMES_NAME, _TABLE_NAME, *_FIGURE_NAMES), force
    )


def _write_outputs(
    output_directory: Path,
    result: Validation,
    loci: tuple[int, int],
    figure_options: FigureOptions,
    force: bool,
) -> None:
    from popsim.analysis.plots.canvas import save_figure

    settings = {
        "state": result.state,
        "sampled_demes": result.demes,
        "engine": result.engine,
        "locus_i": loci[0],
        "locus_j": loci[1],
    }
    attributes = build_model_attributes(result.model) | settings
    attributes["seed"] = None if result.seed is None else np.uint64(result.seed)
    attributes["provenance"] = build_provenance(
        "validate", replicates=result.replicates, seed=result.seed, **settings
    )
    write_times(
        output_directory / _TIMES_NAME, {"t_i": result.t_i, "t_j": result.t_j}, attributes, force
    )
    write_csv(output_directory / _TABLE_NAME, result.to_dict(), force)
    figure = result._draw_figure(figure_options)
    for name in _FIGURE_NAMES:
        save_figure(figure, output_directory / name, force)
