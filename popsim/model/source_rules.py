"""The probability of each deme as the source of a child's parents, in one generation.

Rule 2 is that of the Demes specification. Rule 1 produced the files of format versions 1 to 3.
"""

import math
from collections import defaultdict
from typing import NamedTuple

LEGACY_RULE, SPECIFICATION_RULE = SOURCE_RULES = (1, 2)
# The rule's key in a graph's metadata. It is present only where the rules give different
# probabilities, so it separates the checkpoints and stored experiments of exactly those graphs.
SOURCE_RULE_KEY = "popsim_source_rule"

# The probability of each deme, by its index.
DemeProbabilities = dict[int, float]
# By destination deme, the probability of each source. The remainder stays in the destination.
Transitions = dict[int, DemeProbabilities]

# A pseudo-deme for a child that has no source yet.
_UNASSIGNED = -1


class DemographicEvents(NamedTuple):
    """The events between one generation of children and that of their parents."""

    # Youngest first.
    pulses: list[Transitions]
    migrations: Transitions
    # For each deme that starts after the parents' generation, its ancestors.
    ancestors: Transitions
    # The same, after any pulses that precede the deme's start but round to the same generation.
    pulsed_ancestors: Transitions


def apply_transitions(probabilities: DemeProbabilities, *steps: Transitions) -> DemeProbabilities:
    for transitions in steps:
        result: DemeProbabilities = defaultdict(float)
        for deme, probability in probabilities.items():
            sources = transitions.get(deme, {})
            # Demes lets proportions that are meant to sum to 1 miss it by rounding.
            remainder = 1 - math.fsum(sources.values())
            for source, rate in {**sources, deme: remainder if remainder > 1e-9 else 0}.items():
                if rate:
                    result[source] += probability * rate
        total = math.fsum(result.values())
        probabilities = {deme: probability / total for deme, probability in sorted(result.items())}
    return probabilities


def _resolve_ancestors(
    probabilities: DemeProbabilities, ancestors: Transitions
) -> DemeProbabilities:
    """Rounding can move an ancestor's start to that of its descendant, hence the loop."""
    while probabilities.keys() & ancestors.keys():
        probabilities = apply_transitions(probabilities, ancestors)
    return probabilities


def _apply_specification_rule(deme: int, events: DemographicEvents) -> DemeProbabilities:
    """Pulses into `deme`, then migrations into it, then `deme` itself or its ancestors.

    Only an earlier pulse of the same time redirects a child that a pulse has assigned.
    """
    pulses = (pulse | {_UNASSIGNED: pulse.get(deme, {})} for pulse in events.pulses)
    migrations = {_UNASSIGNED: events.migrations.get(deme, {})}
    probabilities = apply_transitions(
        {_UNASSIGNED: 1.0}, *pulses, migrations, {_UNASSIGNED: {deme: 1.0}}
    )
    return _resolve_ancestors(probabilities, events.pulsed_ancestors)


def _apply_legacy_rule(deme: int, events: DemographicEvents) -> DemeProbabilities:
    """Ancestors, then migrations, then pulses, each applied to the result of the previous step."""
    ancestors = events.ancestors
    into_new_demes = [pulse for pulse in events.pulses if pulse.keys() & ancestors.keys()]
    other_pulses = [pulse for pulse in events.pulses if pulse not in into_new_demes]
    steps = (*into_new_demes, ancestors, events.migrations, ancestors, *other_pulses)
    return _resolve_ancestors(apply_transitions({deme: 1.0}, *steps), ancestors)


def compute_sources(deme: int, events: DemographicEvents, rule: int) -> DemeProbabilities:
    """Where the rules agree up to rounding, both give the same floats, so seeds keep their bits."""
    legacy = _apply_legacy_rule(deme, events)
    if rule == LEGACY_RULE:
        return legacy
    specified = _apply_specification_rule(deme, events)
    rules_agree = specified.keys() == legacy.keys() and all(
        math.isclose(specified[source], legacy[source], rel_tol=1e-12) for source in legacy
    )
    return legacy if rules_agree else specified
