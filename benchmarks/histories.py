"""The cost of a realistic demography: its births, and its exact values."""

import functools
import sys
from collections.abc import Iterator
from pathlib import Path

import demes
import fwdpy11

import popsim
from benchmarks import peers
from benchmarks.first_runs import delete_before_trial
from benchmarks.forward import build_unrecorded_trial
from benchmarks.slim import SIMPLIFICATION_INTERVALS
from benchmarks.timing import (
    FEW_ROUNDS,
    RECOMBINATION,
    Comparison,
    Trial,
    build_trial,
    run_interleaved,
    scale_size,
    select_fastest,
)
from popsim import analysis
from popsim.analysis.states import parse_sample
from popsim.analysis.tracing.replicates import ReplicateTracer
from popsim.analysis.validation.simulated_times import TimesSimulator
from popsim.model.size_table import build_size_table

SAMPLED_DEME, REPLICATES = "CEU", 100_000
_BURN_IN, _TIMED_REPLICATES = scale_size(200, 10), scale_size(10_000)


def build_out_of_africa() -> demes.Graph:
    """Gutenkunst et al. (2009), doi:10.1371/journal.pgen.1000695, with rounded present sizes."""
    builder = demes.Builder(time_units="years", generation_time=25)
    for name, ancestor, start_size, end_size, end_time in (
        ("ancestral", None, 7300, 7300, 220_000),
        ("AMH", "ancestral", 12_300, 12_300, 140_000),
        ("OOA", "AMH", 2100, 2100, 21_200),
        ("YRI", "AMH", 12_300, 12_300, 0),
        ("CEU", "OOA", 1000, 29_725, 0),
        ("CHB", "OOA", 510, 54_090, 0),
    ):
        epoch = {
            "start_size": scale_size(start_size),
            "end_size": scale_size(end_size),
            "end_time": end_time,
        }
        builder.add_deme(name, ancestors=[ancestor] if ancestor else None, epochs=[epoch])
    for *pair, rate in (
        ("YRI", "OOA", 25e-5),
        ("YRI", "CEU", 3e-5),
        ("YRI", "CHB", 1.9e-5),
        ("CEU", "CHB", 9.6e-5),
    ):
        builder.add_migration(demes=pair, rate=rate)
    return builder.resolve()


def _build_forward_trial(
    model: popsim.Model, depth: int, threads: int, path: Path | None = None
) -> Trial:
    trial = build_trial(
        lambda: popsim.simulate(model, generations=depth, seed=1, threads=threads, output=path),
        build_size_table(model.history).count_births(depth),
    )
    return delete_before_trial(path, trial) if path else trial


def _build_on_demand_trial(
    model: popsim.Model, deme: str | None, count: int
) -> tuple[Trial, float]:
    """Return a trial of one birth, and a replicate's births: two per generation and locus."""
    simulator = TimesSimulator(
        "on-demand", ReplicateTracer(model, parse_sample(model, "q12", deme), 1)
    )
    births = 2 * int(simulator.simulate_times(count, 1).sum())
    return build_trial(lambda: simulator.simulate_times(count, 1), births), births / count


def _build_exact_trial(graph: demes.Graph, deme: str) -> Trial:
    trial = build_trial(
        lambda: analysis.exact(demography=graph, recombination=RECOMBINATION, demes=deme)
    )

    def run_with_empty_caches() -> float:
        for name, module in list(sys.modules.items()):
            if name.startswith(("popsim.analysis.theory", "popsim.model")):
                for attribute in vars(module).values():
                    if hasattr(attribute, "cache_clear"):
                        attribute.cache_clear()
        return trial()

    return run_with_empty_caches


def _build_fwdpy11_trial(graph: demes.Graph, births: int) -> Trial:
    """Return a trial at fwdpy11's best simplification interval, tuned on the burn-in alone."""
    founder_count = int(graph.demes[0].epochs[0].start_size)

    def build_interval_trial(interval: int, generations: int | None) -> Trial:
        parameters = peers.build_fwdpy11_history(
            graph, RECOMBINATION, _BURN_IN, generations=generations
        )
        run = functools.partial(
            peers.run_fwdpy11, founder_count, parameters, fwdpy11.GSLrng(1), interval
        )
        return build_trial(run, births)

    intervals_by_probe = {
        build_interval_trial(interval, _BURN_IN): interval for interval in SIMPLIFICATION_INTERVALS
    }
    return build_interval_trial(intervals_by_probe[select_fastest(list(intervals_by_probe))], None)


def benchmark_demography(
    directory: Path,
    graph: demes.Graph | None = None,
    deme: str = SAMPLED_DEME,
    count: int = _TIMED_REPLICATES,
) -> Iterator[Comparison]:
    """Compare the whole history with one population that has as many births per generation."""
    graph = graph or build_out_of_africa()
    model = popsim.Model(demography=graph, recombination=RECOMBINATION)
    depth = max(model.history.event_times) + _BURN_IN
    births = build_size_table(model.history).count_births(depth)
    paper_model = popsim.Model(population_size=births // depth, recombination=RECOMBINATION)
    on_demand_trial, births_per_replicate = _build_on_demand_trial(model, deme, count)
    costs = run_interleaved(
        {
            "forward with no record": build_unrecorded_trial(model, depth),
            "paper forward with no record": build_unrecorded_trial(paper_model, depth),
            "forward to a file": _build_forward_trial(model, depth, 1, directory / "history.h5"),
            "paper forward to a file": _build_forward_trial(
                paper_model, depth, 1, directory / "history.h5"
            ),
            "on demand": on_demand_trial,
            "paper on demand": _build_on_demand_trial(paper_model, None, count)[0],
            "exact": _build_exact_trial(graph, deme),
        },
        FEW_ROUNDS,
    )
    for mode in ("forward with no record", "forward to a file", "on demand"):
        yield Comparison(
            f"A birth, {mode}, one thread: Out of Africa / N = {paper_model.population_size:,}",
            costs[mode],
            costs[f"paper {mode}"],
            max_ratio=2,
        )
    yield Comparison(
        f"Out of Africa: exact / {REPLICATES:,} on-demand replicates on one thread, scaled from "
        f"{count:,}",
        costs["exact"],
        [birth_cost * births_per_replicate * REPLICATES for birth_cost in costs["on demand"]],
        max_ratio=1,
    )
    peer_trial, file_trial = (
        _build_fwdpy11_trial(graph, births),
        _build_forward_trial(model, depth, 2, directory / "history.h5"),
    )
    file_trial()
    # fwdpy11 takes minutes for the whole history.
    popsim_costs, peer_costs = [file_trial() for _ in range(FEW_ROUNDS)], [peer_trial()]
    yield Comparison(
        "A birth, Out of Africa: fwdpy11 / to a file",
        peer_costs,
        popsim_costs,
        peer="fwdpy11",
        min_ratio=50,
    )
