"""One combination of a grid's values, with its model, its sample and its theoretical values."""

import functools
import math
from dataclasses import dataclass
from fractions import Fraction
from typing import Any, NamedTuple

from popsim.analysis.experiments.values import (
    MAX_POINTS,
    build_model,
    compute_magnitude,
    is_number,
    is_rate,
    is_vanishing_rate,
)
from popsim.analysis.pedigree_effects.partition import (
    get_default_pedigree_count,
    get_exact_components,
)
from popsim.analysis.states import Sample, parse_sample
from popsim.analysis.theory.inputs import build_chain, build_neutral_chain
from popsim.analysis.theory.limits import compute_leading_term, describe_misfit
from popsim.analysis.theory.moments import compute_moments
from popsim.analysis.theory.paper_matrices import PaperParameters
from popsim.analysis.theory.timeline import Chain
from popsim.analysis.validation.verdict import FALSE_ALARM_RATE
from popsim.io.model_loading import Model
from popsim.model.chromosomes import ChromosomalGenome, GenomicPosition
from popsim.model.inheritance import FEMALE, MALE
from popsim.utils.errors import PopsimError
from popsim.utils.parsing import parse_probability

AUTO_SCENARIO, NO_SCENARIO = "auto", "none"
# For each statistic that has a limit in the paper, the field of the leading term that holds it.
LIMIT_FIELDS = {"cov": "cov", "between": "cov", "corr": "corr"}
# Above these, each exact value on a curve takes seconds.
_MAX_FAST_DEME_COUNT, _MAX_FAST_SELECTED_SIZE = 2, 16


def try_build_chain(model: Model, sample: Sample) -> Chain | str:
    """Return the exact chain or, if a model with selection has none, the reason."""
    try:
        return build_chain(model, sample, model.genome.resolve_locus_pair())
    except PopsimError as error:
        if not model.natural_selection:
            raise
        return str(error.args[0])


class LimitValue(NamedTuple):
    """The paper's large-N value of a statistic at one point."""

    scenario: str
    value: float = math.nan
    note: str = ""
    is_outside_regime: bool = False


@dataclass(frozen=True)
class GridSetting:
    """One value for each axis, in the user's notation: 3/N and 0.006 have different limits."""

    values: dict[str, Any]

    def replace_value(self, axis: str, value: Any) -> GridSetting:
        return GridSetting(self.values | {axis: value})

    def evaluate_axis(self, axis: str) -> float:
        """Return the value of `axis` at this setting's N, or NaN if it is not a number."""
        value = self.values.get(axis, "")
        if is_rate(value):
            return float(parse_probability(axis, value, self.model.population_size))
        return compute_magnitude(value) if is_number(value) else math.nan

    @functools.cached_property
    def model(self) -> Model:
        return build_model(self.values)

    @functools.cached_property
    def sample(self) -> Sample:
        return parse_sample(self.model, self.values["state"], self.values.get("demes"))

    @functools.cached_property
    def chain(self) -> Chain:
        return build_neutral_chain(self.model, self.sample, self.model.genome.resolve_locus_pair())

    @property
    def recombination(self) -> Fraction:
        return self.model.genome.compute_recombination(self.model.genome.resolve_locus_pair())

    @functools.cached_property
    def recombination_by_sex(self) -> list[float]:
        genome = self.model.genome
        loci = genome.resolve_locus_pair()
        return [float(genome.compute_recombination(loci, sex)) for sex in (FEMALE, MALE)]

    @property
    def locus_positions(self) -> tuple[GenomicPosition, ...]:
        """The positions of the loci i and j. It is empty if the model has no chromosomes."""
        genome = self.model.genome
        if not isinstance(genome, ChromosomalGenome):
            return ()
        return tuple(genome.positions[locus] for locus in genome.resolve_locus_pair())

    @property
    def locus_distance(self) -> float:
        """The bases from i to j, or infinity if they are on different chromosomes."""
        i, j = self.locus_positions
        if i.chromosome_index != j.chromosome_index:
            return math.inf
        return abs(j.position - i.position)

    @property
    def paper_parameters(self) -> PaperParameters | None:
        """The parameters of the paper's model, or None for any other model."""
        return None if self.model.natural_selection else self.chain.parameters

    @property
    def is_fast_to_solve(self) -> bool:
        """Whether exact values between the points are cheap enough for a smooth curve."""
        if self.model.natural_selection:
            return (self.model.population_size or math.inf) <= _MAX_FAST_SELECTED_SIZE
        return self.chain.max_group_count <= _MAX_FAST_DEME_COUNT

    @functools.cached_property
    def default_pedigree_count(self) -> int:
        """Enough for a verdict in the largest grid allowed, so adding points does not change it."""
        return get_default_pedigree_count(self.model, self.sample, FALSE_ALARM_RATE / MAX_POINTS)

    def compute_exact(self, statistic: str) -> float:
        """Return the exact value of `statistic`, or NaN if the model has no exact chain."""
        if isinstance(chain := try_build_chain(self.model, self.sample), str):
            return math.nan
        moments = compute_moments(chain)
        return (vars(moments) | get_exact_components(moments))[statistic]

    def compute_limit(self, statistic: str, scenario: str) -> LimitValue:
        if (parameters := self.paper_parameters) is None:
            return LimitValue(NO_SCENARIO)
        if scenario == AUTO_SCENARIO:
            scenario = self._infer_scenario(parameters)
        if scenario == NO_SCENARIO or statistic not in LIMIT_FIELDS:
            return LimitValue(scenario)
        try:
            term = compute_leading_term(scenario, parameters, self.sample.state)
        except PopsimError as error:
            return LimitValue(scenario, note=str(error.args[0]))
        value = getattr(term, LIMIT_FIELDS[statistic])
        misfit = describe_misfit(term, compute_moments(self.chain))
        return LimitValue(scenario, value, term.note if math.isnan(value) else misfit, bool(misfit))

    def _infer_scenario(self, parameters: PaperParameters) -> str:
        """Choose the paper's scenario by which rates vanish as N grows."""
        is_selfing_rare = is_vanishing_rate(self.values.get("selfing"))
        if parameters.recombination == 0:
            return "no-recombination"
        if parameters.selfing == 1 and not is_selfing_rare:
            return "total-selfing"
        is_selfing_rare = is_selfing_rare or parameters.selfing == 0
        if is_vanishing_rate(self.values.get("recombination")):
            return "i" if is_selfing_rare else "ii"
        return "iii" if is_selfing_rare else "iv"
