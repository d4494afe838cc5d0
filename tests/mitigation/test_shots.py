"""The calibration in bills and in error bars, under every form of shots."""

import numpy as np
import pytest
from qiskit.primitives import BackendEstimatorV2
from qiskit.transpiler import generate_preset_pass_manager
from qiskit_aer import AerSimulator
from scipy import sparse

import qshift
from qshift._error_bars.readings import Readings
from qshift._mitigation.correction import Calibration, Rescaling
from tests.helpers import SpyEstimator, SpySampler, assert_scatter, assert_within_errors, one_rotation
from tests.mitigation.devices import CIRCUIT, OBSERVABLE, ROLES, X, even_noise, ideal, mitigated

WRT = CIRCUIT.parameters[:2]
PRICED = qshift.JobOptions(job_overhead=5000)


@pytest.mark.parametrize("grouping", ["qubit-wise", "commuting"])
@pytest.mark.parametrize("shots", [500, qshift.ShotBudget(100_000), qshift.TargetError(0.01)])
@pytest.mark.parametrize("role", ROLES)
def test_the_calibration_is_in_the_same_job_and_in_the_bill(role, shots, grouping):
    kind, spy_kind = (qshift.LocalEstimator, SpyEstimator) if role == "estimator" else (qshift.LocalSampler, SpySampler)
    spy = spy_kind(kind(1, noise_model=even_noise()))
    f = qshift.Expectation(
        CIRCUIT, OBSERVABLE, **{role: spy}, grouping=grouping, wrt=WRT, jobs=PRICED, mitigation="clifford"
    )
    gradient, plan = f.gradient(X, shots=shots), f.plan(shots=shots)
    assert_within_errors(gradient, ideal(wrt=WRT).gradient(X).value)
    assert gradient.cost.shots == (spy.shots if role == "estimator" else sum(p.size * p.shots for p in spy.pubs))
    assert "calibration bindings" in repr(plan)
    if isinstance(shots, qshift.TargetError):
        assert len(spy.jobs) == 2
        assert np.sqrt(np.mean(gradient.std_error**2)) == pytest.approx(0.01, rel=0.2)
    else:
        assert len(spy.jobs) == 1
        assert gradient.cost == plan.cost
        assert gradient.cost.shots <= getattr(shots, "total", np.inf)


def test_one_calibration_serves_a_batch():
    f = mitigated()
    one, many = (f.value(np.tile(X, (count, 1)), shots=100) for count in (1, 50))
    assert many.cost.evaluations <= one.cost.evaluations + 49
    assert (many.covariance() > 0).all()


@pytest.mark.parametrize("shots", [1000, qshift.ShotBudget(100_000)])
def test_a_plans_pubs_can_be_run_by_the_user(shots):
    plan, points = mitigated(wrt=WRT).plan(shots=shots), [X, -X]
    result = qshift.LocalEstimator(2, noise_model=even_noise()).run(plan.pubs(points)).result()
    gradient = plan.combine(result, points)
    assert_within_errors(gradient, ideal(wrt=WRT).gradient(points).value)
    assert np.linalg.norm(gradient.unmitigated.value) < 0.9 * np.linalg.norm(gradient.value)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("role", "shots"), [("sampler", 100), ("estimator", 100), ("sampler", qshift.ShotBudget(20_000))]
)
def test_errors_and_covariances_are_the_scatter(role, shots):
    """The points of the batch are equal, so all that correlates them is their calibration."""
    f, points, count = mitigated(role, model=even_noise(0.2), jobs=PRICED), np.zeros((20, len(X))), 250
    estimates = [f.value(points, shots=shots) for _ in range(count)]
    values, covariance = np.array([e.value for e in estimates]), np.mean([e.covariance() for e in estimates], axis=0)
    assert_scatter(values, np.mean([e.std_error**2 for e in estimates], axis=0))
    assert_scatter(values.sum(axis=1), covariance.sum())
    assert covariance.sum() > 1.5 * covariance.trace()
    assert abs(values.mean() - ideal()(points[0])) < 4 * np.sqrt(covariance.mean() / count)


def test_dividing_by_a_noisy_factor_adds_no_bias():
    """Many channels, each with λ = 0.5 and with exact readings to correct. With 1/λ̂ their mean would be 2.5% off."""
    count, shots = 20_000, 64
    means, channel = np.tile([1, -1], count), np.repeat(np.arange(count), 2)
    read = 2 * np.random.default_rng(0).binomial(shots, 0.5 + 0.25 * means) / shots - 1
    values, variances = np.append(np.full(count, 0.5), read), np.append(np.zeros(count), (1 - read**2) / (shots - 1))
    calibration = Calibration.of(channel, means, np.arange(2 * count) ^ 1, np.ones((count, 1), dtype=bool))
    eye = sparse.eye_array(count, format="csr")
    rescaling = Rescaling(calibration, Readings(values, qshift.Cost(), variances), np.arange(count), eye, None)
    corrected = rescaling.values[:count]
    assert abs(corrected.mean() - 1) < 4 * corrected.std() / np.sqrt(count) < 0.007


@pytest.mark.slow
def test_a_budget_too_small_for_every_circuit_still_runs_the_calibration():
    f, shots, count = mitigated("sampler", observable="ZZ"), qshift.ShotBudget(1000), 100
    assert "at most" in repr(f.plan(3, shots=shots))
    estimates = [f.derivative(X, 3, shots=shots) for _ in range(count)]
    assert max(e.cost.shots for e in estimates) <= 1000
    truth = ideal(observable="ZZ").derivative(X, 3).value
    slopes = [(e.value * truth).sum() / (truth**2).sum() for e in estimates]
    assert abs(np.mean(slopes) - 1) < 4 * np.std(slopes) / np.sqrt(count)
    assert np.mean(slopes) > 1.2 * np.mean([(e.unmitigated.value * truth).sum() / (truth**2).sum() for e in estimates])


def test_a_budget_below_the_calibration_names_its_minimum():
    with pytest.raises(qshift.QShiftError, match="the minimum is 18"):
        mitigated("sampler", observable="ZZ").gradient(X, shots=qshift.ShotBudget(17))


@pytest.mark.parametrize("shots", [1000, qshift.ShotBudget(100_000)])
@pytest.mark.parametrize("role", ROLES)
def test_predictions_hold_the_calibration(role, shots):
    f = mitigated(role, wrt=WRT)
    prediction = qshift.statistics.predict(f, X, shots=shots)
    np.testing.assert_allclose(prediction.variance, f.gradient(X, shots=shots).std_error ** 2, rtol=0.1)
    assert (np.abs(prediction.bias) < 0.05 * np.sqrt(prediction.variance)).all()


def test_a_study_repeats_the_calibration_and_the_papers_shortcuts_are_refused():
    f = mitigated(wrt=WRT)
    study = qshift.statistics.measure(f, X, shots=100, repetitions=3)
    assert study.cost.shots == 3 * f.plan(shots=100).cost.shots
    with pytest.raises(qshift.QShiftError, match="assumption_1"):
        qshift.statistics.predict(f, X, shots=100, assumption_1=True)
    with pytest.raises(qshift.QShiftError, match="crossover_shots"):
        qshift.statistics.crossover_shots(f, X)


@pytest.mark.slow
def test_aer_confirms_it():
    estimator = BackendEstimatorV2(backend=AerSimulator(noise_model=even_noise()), options={"seed_simulator": 1})
    f = qshift.Expectation(CIRCUIT, OBSERVABLE, estimator=estimator, wrt=WRT, mitigation="clifford")
    gradient, truth = f.gradient(X, shots=10_000), ideal(wrt=WRT).gradient(X).value
    assert_within_errors(gradient, truth, sigmas=4)
    assert abs(gradient.unmitigated.value - truth)[0] > 4 * gradient.unmitigated.std_error[0]


@pytest.mark.slow
@pytest.mark.parametrize("level", [0, 1])
def test_runtimes_own_mitigation_is_not_applied_twice(level):
    from qiskit_ibm_runtime import EstimatorV2
    from qiskit_ibm_runtime.fake_provider import FakeManilaV2

    backend = FakeManilaV2()
    estimator = EstimatorV2(backend, {"resilience_level": level, "simulator": {"seed_simulator": 3}})
    manager = generate_preset_pass_manager(1, backend, initial_layout=[2])  # It misreads a tenth of its shots.
    f = qshift.Expectation(one_rotation(), "Z", estimator=estimator, pass_manager=manager, mitigation="clifford")
    value = f.value([0.3], shots=4000)
    assert_within_errors(value, np.cos(0.3), sigmas=4)
    assert value.std_error < 0.02
    assert (value.value / value.unmitigated.value > 1.15) == (level == 0)
    assert value.cost == f.plan(0, shots=4000).cost


def test_a_derivative_asks_runtimes_sampler_for_measurement_twirling():
    from qiskit_ibm_runtime import SamplerV2

    def plan(order, observable=OBSERVABLE, **twirling):
        sampler = SamplerV2(AerSimulator(), {"twirling": twirling})
        return qshift.Expectation(CIRCUIT, observable, sampler=sampler, mitigation="clifford").plan(order, shots=100)

    for twirling in ({}, {"enable_gates": True}):
        with pytest.warns(qshift.QShiftWarning, match="enable_measure = True") as caught:
            assert plan(1, **twirling).cost.shots
        assert caught[0].filename == __file__
    # Any warning from these would be an error.
    assert plan(1, enable_measure=True).cost.shots
    assert plan(0).cost.shots
    assert plan(1, "Z".rjust(CIRCUIT.num_qubits, "I")).cost.shots
