"""Verdicts use a false-alarm rate of 0.001 unless a test says otherwise."""

import h5py
import numpy as np
import pytest
from scipy import stats

import popsim
from popsim import analysis
from popsim.analysis.states import STATES
from popsim.analysis.validation import api as validation
from popsim.analysis.validation.sample_size import compute_min_replicates
from popsim.analysis.validation.significance import build_scores, compute_skewed_p_value
from popsim.model.coalescence import estimate_depth
from tests import false_alarms

MODEL = {"population_size": 6, "selfing": 0.3, "recombination": 0.2}


def simulate_pairs(count, seed=1, **changes):
    result = analysis.validate(**(MODEL | changes), replicates=count, engine="on-demand", seed=seed)
    return np.column_stack([result.t_i, result.t_j])


@pytest.mark.parametrize("engine", [pytest.param("forward", marks=pytest.mark.long), "chain"])
@pytest.mark.parametrize("state", STATES)
def test_every_state_follows_the_chain(state, engine):
    result = analysis.validate(
        **MODEL, state=state, replicates=30_000, engine=engine, seed=2, false_alarm_rate=1e-4
    )
    assert result.passed is True


@pytest.mark.long
@pytest.mark.parametrize("size", [2, 5])
@pytest.mark.parametrize("selfing", [0, 1])
@pytest.mark.parametrize("recombination", [0, 0.5, 1])
@pytest.mark.parametrize("state", ["q6", "q12"])
def test_corners_follow_the_chain(size, selfing, recombination, state):
    result = analysis.validate(
        population_size=size,
        selfing=selfing,
        recombination=recombination,
        state=state,
        replicates=20_000,
        seed=3,
        false_alarm_rate=1e-4,
    )
    assert result.passed is True


def test_distant_loci_of_many_follow_the_chain():
    result = analysis.validate(
        population_size=6,
        selfing=0.3,
        recombination=0.004,
        loci=100,
        locus_i=5,
        locus_j=90,
        replicates=50_000,
        engine="on-demand",
        seed=4,
    )
    assert result.passed is True


@pytest.mark.long
@pytest.mark.parametrize(
    "changes", [{}, {"population_size": 2}, {"loci": 9, "locus_j": 8}, {"population_size": 1001}]
)
def test_forward_and_on_demand_engines_give_identical_times(changes):
    count = 5 if changes.get("population_size", 0) > 1000 else 300
    forward = analysis.validate(**(MODEL | changes), replicates=count, seed=1, threads=3)
    assert np.array_equal(
        np.column_stack([forward.t_i, forward.t_j]), simulate_pairs(count, **changes)
    )


def test_the_forward_engine_breeds_further_when_lineages_have_not_coalesced():
    """It first breeds four times the typical depth, which a few of these replicates exceed."""
    forward = analysis.validate(**MODEL, replicates=100_000, seed=1, engine="forward")
    assert forward.t_i.max() > 4 * estimate_depth(popsim.Model(**MODEL))
    assert np.array_equal(forward.t_i, simulate_pairs(100_000)[:, 0])


def test_a_replicate_is_the_population_of_that_number():
    times = analysis.trace(popsim.simulate(**MODEL, seed=1, replicate=7), samples=1)
    assert [times.t_i[0], times.t_j[0]] == simulate_pairs(8)[7].tolist()


@pytest.mark.parametrize("changes", [{"selfing": 0.3 + 0.7 / 6}, {"recombination": 0.25}])
def test_the_verdict_rejects_incidental_selfing_and_a_wrong_r(changes):
    assert analysis.validate(**MODEL, times=simulate_pairs(20_000, **changes)).passed is False


def test_the_verdict_rejects_right_moments_with_a_wrong_distribution():
    times = simulate_pairs(20_000, population_size=50)
    # Neighbouring values are merged up and down alike, which hardly moves any moment.
    coarse = np.where(times > 10, (times + 4) // 9 * 9, times)
    result = analysis.validate(**(MODEL | {"population_size": 50}), times=coarse)
    assert result.distributions["t_i"].p_value < 1e-6 < result.statistics["var_i"].p_value


@pytest.mark.long
def test_z_scores_have_unit_spread_and_false_alarms_stay_below_their_rate():
    results = [
        analysis.validate(
            **MODEL, replicates=5000, engine="on-demand", seed=seed, false_alarm_rate=0.1
        )
        for seed in range(300)
    ]
    # Each bound is 4 standard errors, for 300 standard normal values.
    for name in results[0].statistics:
        z = np.array([result.statistics[name].z for result in results])
        assert abs(z.std(ddof=1) - 1) < 4 / 600**0.5, name
        assert abs(z.mean()) < 4 / 300**0.5, name
    alarms = sum(result.passed is False for result in results)
    assert stats.binom.sf(alarms - 1, 300, 0.1) > 1e-3


@pytest.mark.long
@pytest.mark.parametrize("count", [1, 2, 30])
def test_too_few_replicates_give_no_verdict(command, count):
    line = f"validate -N 6 --replicates {count} --seed 1"
    assert "too few replicates to tell" in command(line + " -o out").out
    assert command(line + " --json").json["passed"] is None


def test_errors_are_the_true_spread_though_samples_miss_the_rare_events():
    model = {"population_size": 50, "selfing": 0.95, "recombination": 0.002}
    samples = np.split(simulate_pairs(400_000, **model), 400)
    corr = np.array([np.corrcoef(sample.T)[0, 1] for sample in samples])
    missed = analysis.validate(**model, times=samples[corr.argmax()]).statistics["corr"]
    assert abs(missed.estimate - missed.exact) < missed.stderr
    assert np.isnan(missed.z) and missed.note == "too few replicates to test: needs 21,791"
    # The spread of 400 values with a kurtosis of 36 has a relative error of 0.15.
    assert corr.std() == pytest.approx(missed.stderr, rel=0.45)


def test_a_sample_without_any_rare_event_is_not_far_from_the_chain():
    model = {"population_size": 1000, "recombination": 0.1}
    # With s = 0.9999 four samples in five of this size have no outcrossed ancestor.
    result = analysis.validate(
        **model, selfing=0.9999, times=simulate_pairs(1000, **model, selfing=1)
    )
    assert result.passed is None
    for name in ("mean_i", "var_i", "cov", "p_equal"):
        statistic = result.statistics[name]
        assert abs(statistic.estimate - statistic.exact) < 4 * statistic.stderr
    assert np.isnan([result.statistics["corr"].stderr, result.statistics["corr"].z]).all()


def test_the_replicates_needed_grow_as_the_rate_falls():
    def run_validation(count, rate):
        options = {"replicates": count, "false_alarm_rate": rate, "engine": "on-demand"}
        return analysis.validate(population_size=1000, seed=1, **options).passed

    assert [run_validation(150, rate) for rate in (1e-3, 1e-6, 1e-9)] == [True, None, None]
    assert run_validation(10_000, 1e-9) is True


@pytest.mark.long
@pytest.mark.parametrize(
    ("model", "state"), [((1000, 0, 0), "q12"), ((4, 0.95, 0.5), "q12"), ((4, 0.9999, 0.5), "q11")]
)
@pytest.mark.parametrize("rate", [1e-3, 1e-6, 1e-9])
def test_the_false_alarm_rate_holds_with_the_fewest_replicates(model, state, rate):
    assert (
        false_alarms.compute_worst_rate_ratio(false_alarms.build_decimal_chain(*model, state), rate)
        <= 1
    )


def test_the_computed_alarm_probability_agrees_with_sampling_and_detects_an_excess():
    chain = false_alarms.build_decimal_chain(1000, 0, 0, "q12")
    score = build_scores(chain)["var_i"]
    x, _, probabilities = false_alarms.compute_standardized_distribution(chain)
    drawn = np.random.default_rng(1).choice(x**2 - 1, (20_000, 150), p=probabilities)
    z = drawn.sum(axis=1) / score.sd / 150**0.5
    alarms = sum(compute_skewed_p_value(value, score.skew / 150**0.5) < 0.02 for value in z)
    computed = false_alarms.compute_alarm_probability(chain, score, 150, 0.02)
    assert stats.binomtest(alarms, 20_000, computed).pvalue > 1e-3
    assert compute_min_replicates(chain, 1e-9)["var_i"] > 150
    assert false_alarms.compute_alarm_probability(chain, score, 150, 1e-10) > 1e-8


def test_ignored_options_get_a_warning(command):
    np.savetxt("t.txt", simulate_pairs(200))
    assert "Not used" not in command("validate -N 6 --times t.txt").err
    err = command("validate -N 6 --times t.txt --seed 1 --force").err
    assert "Not used: --seed" in err and "Not used: --force" in err


@pytest.mark.parametrize(
    ("line", "engine", "warning"),
    [
        ("-N 50", "forward", None),
        ("-N 5000", "on-demand", "Working on demand, as breeding forward"),
        ("-N 50 --loci 5000", "on-demand", "would take roughly"),
        ("-N 5000 --replicates 2", "on-demand", "would not fit the memory"),
        ("-N 5000 --engine forward", "forward", "Consider --engine on-demand"),
        ("-N 5000 --engine on-demand", "on-demand", None),
    ],
)
def test_the_engine_is_on_demand_where_forward_is_slow(command, monkeypatch, line, engine, warning):
    def raise_engine_name(self, *arguments):
        raise popsim.PopsimError(self.name)

    monkeypatch.setattr(validation.TimesSimulator, "simulate_times", raise_engine_name)
    monkeypatch.setattr("popsim.utils.resources.get_available_memory", lambda: 10**9)
    *notes, last = command(f"validate {line} --threads 8").err.splitlines()
    assert last == f"popsim: error: {engine}"
    assert [warning in note for note in notes] == ([True] if warning else [])


@pytest.mark.long
def test_a_chosen_engine_is_the_one_that_is_reported(command):
    chosen, named = (
        command(f"validate -N 2000 --seed 1 --threads 1 --json {engine}").json
        for engine in ("", "--engine on-demand")
    )
    assert chosen == named and chosen["engine"] == "on-demand"


def test_a_statistic_without_variance_is_named_and_still_tested(command):
    result = command("validate -N 6 --recombination 0 --replicates 2000 --seed 1 --json")
    assert (result.status, result.json["passed"]) == (0, True)
    for name in ("corr", "p_equal"):
        assert result.json["statistics"][name]["z"] is None
        assert "no variance" in result.json["statistics"][name]["note"]
    times = simulate_pairs(2000, recombination=0)
    times[0, 0] += 1
    assert analysis.validate(**(MODEL | {"recombination": 0}), times=times).passed is False


@pytest.mark.long
def test_output_keeps_the_times_and_a_figure(command, tmp_path):
    line = "validate -N 6 --selfing 0.3 --recombination 1/5 --replicates 500 --seed 1 -o out --json"
    for row in command(line).json["statistics"].values():
        assert row["z"] == pytest.approx((row["estimate"] - row["exact"]) / row["stderr"])
    with h5py.File("out/times.h5") as file:
        assert np.array_equal(file["t_j"], simulate_pairs(500)[:, 1])
    assert (tmp_path / "out/validation.png").read_bytes().startswith(b"\x89PNG")
    assert command("validate -N 60 --times out/times.h5").status == 1


def test_the_chain_engine_is_labelled_as_no_independent_check(command):
    assert "no independent check" in command("validate -N 6 --engine chain --seed 1").out
