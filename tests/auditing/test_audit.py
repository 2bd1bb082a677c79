import math
from fractions import Fraction

import pytest

from popsim import analysis
from popsim.analysis.auditing import claims, measurements, printed, report
from popsim.analysis.theory import limits, paper_matrices


@pytest.mark.long
def test_the_audit_finds_the_errata_and_nothing_else(command, tmp_path, monkeypatch):
    monkeypatch.setattr(claims, "PAPER_SIZE", 40)
    result = command("audit --replicates 20000 --seed 1 -o out --json")
    assert (result.status, result.json["passed"]) == (0, True)
    results = result.json["claims"]
    assert [claim["name"] for claim in results if not claim["holds"]] == [
        "Π, q3→q10",
        "Π, q3→q11",
        "Π at s = 1, q11→q6",
        "Corollary 1 (ii), q5, Corr",
        "Table (iv), q10, Cov/N",
        "Tajima's variance limit (ii), ρ̃ → ∞, text",
        "Tajima's variance limit (ii), ρ̃ → ∞, abstract",
        "Tajima's variance limit (iv), r → 1, text",
        "Tajima's variance limit (iv), r → 1, abstract",
    ]
    assert len(results) <= report.MAX_CLAIM_COUNT
    assert sum(claim["name"].startswith("Π, ") for claim in results) == 12 * 13
    assert (
        len((tmp_path / "out/audit.csv").read_text(encoding="utf-8").splitlines())
        == len(results) + 1
    )
    assert (tmp_path / "out/audit.png").stat().st_size > 10_000


@pytest.fixture
def audit_group(monkeypatch):
    def run_audit(group):
        monkeypatch.setattr(claims, "CLAIM_GROUPS", {group.__name__: group})
        result = analysis.audit(replicates=50_000, seed=2)
        return result.passed, {claim.name for claim in result.claims if not claim.holds}

    return run_audit


def test_a_measurement_that_cannot_be_tested_is_no_failure(monkeypatch, caplog):
    monkeypatch.setattr(claims, "CLAIM_GROUPS", {"one locus": claims.iter_one_locus_evidence})
    result = analysis.audit(replicates=10_000, false_alarm_rate=1e-9, seed=2, force=True)
    assert "Not used: force=True" in caplog.text
    assert result.passed and "too few to test" in caplog.text
    assert any(math.isnan(claim.z) for claim in result.claims)


def test_a_corrected_matrix_would_hold(monkeypatch, audit_group):
    monkeypatch.setattr(printed, "build_printed_matrix", paper_matrices.build_two_locus_matrix)
    assert audit_group(claims.iter_matrix_evidence) == (True, {"Π at s = 1, q11→q6"})


def test_births_alone_expose_the_printed_matrix(monkeypatch, audit_group):
    monkeypatch.setattr(paper_matrices, "build_two_locus_matrix", printed.build_printed_matrix)
    assert audit_group(claims.iter_matrix_evidence) == (
        False,
        {"Π, q3→q10", "Π, q3→q11", "Π at s = 1, q11→q6"},
    )


def test_a_wrong_popsim_formula_fails_the_audit(monkeypatch, audit_group):
    monkeypatch.setattr(limits, "compute_effective_size_ratio", lambda s: 1 / (1 + s))
    assert audit_group(claims.iter_one_locus_evidence) == (False, {"Effective size, E[T]/2N"})


def test_a_wrong_engine_fails_the_audit(monkeypatch, audit_group):
    model = measurements.Model
    monkeypatch.setattr(
        measurements,
        "Model",
        lambda selfing, **options: model(selfing=selfing * Fraction(9, 10), **options),
    )
    assert audit_group(claims.iter_one_locus_evidence)[0] is False
