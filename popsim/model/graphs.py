"""Convert a `demes.Graph` to a `Demography` in whole generations, and to its stored form."""

import math
from dataclasses import replace
from fractions import Fraction
from typing import TYPE_CHECKING, Any, cast

from popsim.model.demography import (
    FOREVER,
    MAX_GRAPH_SIZE,
    Deme,
    Demography,
    Epoch,
    Migration,
    Pulse,
)
from popsim.model.source_rules import (
    SOURCE_RULE_KEY,
    SOURCE_RULES,
    SPECIFICATION_RULE,
    DemeProbabilities,
)
from popsim.model.times import TimeUnits
from popsim.utils.errors import PopsimError
from popsim.utils.parsing import MAX_GENERATIONS

if TYPE_CHECKING:
    import demes

MAX_DEMES = 100
MAX_EVENT_TIMES = 5000
# Each generation in which a size changes is a row of the `SizeTable`, with an entry for each deme.
MAX_SIZE_TABLE_ENTRIES = 20_000_000

# By "selfing" and "cloning", in that order: the option's value, or None to use the graph's rates.
type _RateOverrides = dict[str, Fraction | None]


def convert_graph(
    graph: demes.Graph, selfing: Fraction | None, cloning: Fraction | None = None
) -> Demography:
    """Round `graph` to whole generations, and normalize the source rule in its metadata.

    `selfing` and `cloning` apply to every epoch of a graph that has no such rates.
    """
    demography = _round_graph(graph, {"selfing": selfing, "cloning": cloning})
    _require_within_limits(demography)
    metadata = cast(dict[str, Any], graph.metadata)
    rule = metadata.get(SOURCE_RULE_KEY, SPECIFICATION_RULE)
    if rule not in SOURCE_RULES:
        raise PopsimError(f"{SOURCE_RULE_KEY} in the graph's metadata must be 1 or 2, not {rule}")
    if not demography.depends_on_source_rule:
        metadata.pop(SOURCE_RULE_KEY, None)
        return demography
    metadata[SOURCE_RULE_KEY] = int(rule)
    return replace(demography, source_rule=int(rule))


def serialize_graph(graph: demes.Graph) -> dict[str, Any]:
    """Return the resolved graph as Demes writes it in JSON. Its metadata has only the rule."""
    metadata = {key: value for key, value in graph.metadata.items() if key == SOURCE_RULE_KEY}
    data: dict[str, Any] = {**graph.asdict(), "metadata": metadata}
    for item in (*data["demes"], *data["migrations"]):
        if math.isinf(item["start_time"]):
            item["start_time"] = "Infinity"
    return data


def _round_graph(graph: demes.Graph, overrides: _RateOverrides) -> Demography:
    if len(graph.demes) > MAX_DEMES:
        raise PopsimError(f"the graph has {len(graph.demes):,} demes, and the limit is {MAX_DEMES}")
    units = TimeUnits(graph.time_units, graph.generation_time or 1)
    graph = graph if graph.generation_time == 1 else graph.in_generations()
    deme_indices = {deme.name: index for index, deme in enumerate(graph.demes)}
    epochs = [epoch for deme in graph.demes for epoch in deme.epochs]
    for name, rate in overrides.items():
        if rate is not None and any(getattr(epoch, f"{name}_rate") for epoch in epochs):
            raise PopsimError(
                f"--{name} cannot be given with a graph that has {name} rates of its own"
            )

    def index_proportions(names: list[str], proportions: list[float]) -> DemeProbabilities:
        return dict(zip(map(deme_indices.__getitem__, names), proportions, strict=True))

    pulses = tuple(
        Pulse(
            index_proportions(pulse.sources, pulse.proportions),
            deme_indices[pulse.dest],
            _round_pulse_time(pulse),
        )
        for pulse in graph.pulses
    )
    rounded_demes = tuple(
        Deme(
            deme.name,
            tuple(_round_epoch(deme.name, epoch, overrides) for epoch in deme.epochs),
            index_proportions(deme.ancestors, deme.proportions),
            tuple(
                pulse
                for pulse, unrounded in zip(pulses, graph.pulses, strict=True)
                if unrounded.time > deme.start_time and pulse.time == _round_time(deme.start_time)
            ),
        )
        for deme in graph.demes
    )
    migrations = tuple(
        Migration(
            deme_indices[migration.source],
            deme_indices[migration.dest],
            migration.rate,
            *_round_interval(
                f"the migration from {migration.source} to {migration.dest}", migration
            ),
        )
        for migration in graph.migrations
        if migration.rate
    )
    return Demography(rounded_demes, migrations, pulses, units)


def _round_time(time: float) -> int:
    if MAX_GENERATIONS < time < math.inf:
        raise PopsimError(
            f"the graph has an event {time:g} generations ago, and the limit is {MAX_GENERATIONS:,}"
        )
    return FOREVER if math.isinf(time) else math.floor(time + 0.5)


def _round_interval(
    description: str, interval: demes.Epoch | demes.AsymmetricMigration
) -> tuple[int, int]:
    start, end = _round_time(interval.start_time), _round_time(interval.end_time)
    if start == end:
        raise PopsimError(
            f"{description} lasts from {interval.start_time:g} to {interval.end_time:g} "
            "generations ago, which rounds to no generation. Lengthen it, or remove it."
        )
    return start, end


def _round_pulse_time(pulse: demes.Pulse) -> int:
    if not (time := _round_time(pulse.time)):
        raise PopsimError(
            f"the pulse into {pulse.dest} {pulse.time:g} generations ago rounds to the present, "
            "which has no children. Move it back, or remove it."
        )
    return time


def _round_epoch(deme_name: str, epoch: demes.Epoch, overrides: _RateOverrides) -> Epoch:
    description = f"an epoch of the deme {deme_name}"
    for size in (epoch.start_size, epoch.end_size):
        if not 0.5 <= size <= MAX_GRAPH_SIZE:
            raise PopsimError(
                f"{description} has a size of {size:g}, and it must round to a number from 1 to "
                f"{MAX_GRAPH_SIZE:,}"
            )
    selfing, cloning = (
        Fraction(str(float(getattr(epoch, f"{name}_rate")))) if rate is None else rate
        for name, rate in overrides.items()
    )
    sizes = float(epoch.start_size), float(epoch.end_size)
    start, end = _round_interval(description, epoch)
    return Epoch(start, end, *sizes, epoch.size_function, selfing, cloning)


def _require_within_limits(demography: Demography) -> None:
    if (time_count := len(demography.event_times)) > MAX_EVENT_TIMES:
        raise PopsimError(
            f"the graph's epochs, migrations and pulses have {time_count:,} different times, and "
            f"the limit is {MAX_EVENT_TIMES:,}"
        )
    changing_generations = 0
    for phase in demography.phases:
        epochs = demography.get_living_epochs(phase.start).values()
        if any(epoch.start_size != epoch.end_size for epoch in epochs):
            changing_generations += phase.stop - phase.start
        # Each size is convex in time, so their sum is largest at one end of the phase.
        max_total_size = max(
            sum(epoch.interpolate_size(generation) for epoch in epochs)
            for generation in (phase.start, phase.stop - 1)
        )
        if max_total_size > MAX_GRAPH_SIZE:
            raise PopsimError(
                f"the graph has {max_total_size:,.0f} individuals at once, and the limit is "
                f"{MAX_GRAPH_SIZE:,}"
            )
    if changing_generations > (max_rows := MAX_SIZE_TABLE_ENTRIES // len(demography.demes)):
        raise PopsimError(
            f"sizes grow or shrink during {changing_generations:,} generations of the graph, and "
            f"with its number of demes the limit is {max_rows:,}. Constant epochs do not count."
        )
