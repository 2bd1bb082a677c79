"""Variants of a demographic history, under another simulator's conventions or a user's mistake."""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import replace
from fractions import Fraction

from popsim.model.demography import FOREVER, Demography, Epoch, Migration

# Maps (history, deme, generation) to the selfing rate of that generation's children.
SelfingRule = Callable[[Demography, int, int], Fraction]


def _map_epochs(history: Demography, transform: Callable[[Epoch], Epoch]) -> Demography:
    demes = (deme._replace(epochs=tuple(map(transform, deme.epochs))) for deme in history.demes)
    return replace(history, demes=tuple(demes))


def scale_sizes(history: Demography, factor: float) -> Demography:
    def scale_size(size: float) -> float:
        return max(1, size * factor // 1)

    return _map_epochs(
        history,
        lambda epoch: epoch._replace(
            start_size=scale_size(epoch.start_size), end_size=scale_size(epoch.end_size)
        ),
    )


def map_selfing(history: Demography, transform: Callable[[Fraction], Fraction]) -> Demography:
    return _map_epochs(
        history, lambda epoch: epoch._replace(selfing=min(Fraction(1), transform(epoch.selfing)))
    )


def remove_cloning(history: Demography) -> Demography:
    return _map_epochs(history, lambda epoch: epoch._replace(cloning=Fraction(0)))


def rescale_selfing_for_clones(history: Demography) -> Demography:
    """Treat each s as a fraction of all births, which makes it s/(1 − c) of the sexual ones."""

    def rescale(epoch: Epoch) -> Epoch:
        sexual = max(1 - epoch.cloning, epoch.selfing)
        return epoch._replace(selfing=epoch.selfing and epoch.selfing / sexual)

    return _map_epochs(history, rescale)


def remove_selfing(history: Demography) -> Demography:
    return map_selfing(history, lambda _: Fraction(0))


def map_event_times(history: Demography, transform: Callable[[int], int]) -> Demography:
    def map_time(time: int) -> int:
        return time if time in (0, FOREVER) else transform(time)

    return replace(
        _map_epochs(
            history,
            lambda epoch: epoch._replace(start=map_time(epoch.start), end=map_time(epoch.end)),
        ),
        migrations=tuple(
            migration._replace(start=map_time(migration.start), end=map_time(migration.end))
            for migration in history.migrations
        ),
        pulses=tuple(pulse._replace(time=map_time(pulse.time)) for pulse in history.pulses),
    )


def shift_pulses_back(history: Demography) -> Demography:
    return replace(
        history, pulses=tuple(pulse._replace(time=pulse.time + 1) for pulse in history.pulses)
    )


def reverse_pulses(history: Demography) -> Demography:
    """Reverse the order of the pulses, which matters only among those of one time."""
    return replace(history, pulses=history.pulses[::-1])


def unchain_pulses(history: Demography) -> Demography:
    """Replace each pulse by one generation of migration, which passes on no other pulse."""
    rates: dict[tuple[int, int, int], float] = {}
    for sources, dest, time in history.pulses:
        for key in [key for key in rates if key[1:] == (dest, time)]:
            rates[key] *= 1 - sum(sources.values())
        for source, fraction in sources.items():
            rates[source, dest, time] = rates.get((source, dest, time), 0) + fraction
    migrations = (
        Migration(source, dest, rate, time, time - 1)
        for (source, dest, time), rate in rates.items()
    )
    return replace(history, migrations=(*history.migrations, *migrations), pulses=())


def reverse_migrations(history: Demography) -> Demography:
    migrations = (
        migration._replace(source=migration.dest, dest=migration.source)
        for migration in history.migrations
    )
    return replace(history, migrations=tuple(migrations))


def compute_incidental_selfing(history: Demography, deme: int, generation: int) -> Fraction:
    """Return s + (1 − s)/N, where N is the size of the parents' deme."""
    phase = history.get_phase(generation)
    p_same_parent = sum(
        Fraction(fraction) / history.demes[source].compute_size(generation + 1)
        for source, fraction in phase.sources[deme].items()
    )
    return min(Fraction(1), phase.selfing[deme] + (1 - phase.selfing[deme]) * p_same_parent)


def compute_source_selfing(history: Demography, deme: int, generation: int) -> Fraction:
    """Return the mean selfing rate of the source demes. An ended deme has the child's rate."""
    phase = history.get_phase(generation)
    child_rate = phase.selfing[deme]
    return child_rate + sum(
        Fraction(fraction) * (phase.selfing.get(source, child_rate) - child_rate)
        for source, fraction in phase.sources[deme].items()
    )


def apply_selfing_rule(history: Demography, rule: SelfingRule) -> Demography:
    """Return `history` with its selfing rates set by `rule`, approximately.

    All children of a deme get one rate, the mean over their source demes. While sizes change, the
    rate is recomputed only at generations 1, 2, 4, … and where a phase begins.
    """
    boundaries = {phase.start for phase in history.phases}
    doublings = {2**power for power in range(max(boundaries).bit_length())}

    def split_epoch(deme: int, epoch: Epoch) -> Iterator[Epoch]:
        inner = boundaries if epoch.start_size == epoch.end_size else boundaries | doublings
        times = [epoch.start, *sorted(t for t in inner if epoch.end < t < epoch.start)[::-1]]
        for start, end in itertools.pairwise([*times, epoch.end]):
            rate = rule(history, deme, (start - 1 + end) // 2)
            sizes = epoch.interpolate_size(start), epoch.interpolate_size(end)
            yield Epoch(start, end, *sizes, epoch.size_function, rate, epoch.cloning)

    demes = (
        deme._replace(
            epochs=tuple(
                segment for epoch in deme.epochs for segment in split_epoch(deme_index, epoch)
            )
        )
        for deme_index, deme in enumerate(history.demes)
    )
    variant = replace(history, demes=tuple(demes))
    has_changed = any(
        phase.selfing != history.get_phase(phase.start).selfing for phase in variant.phases
    )
    return variant if has_changed else history
