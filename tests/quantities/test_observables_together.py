"""Projectors, CVaRs and coefficients with parameters, where they meet the journal, JAX, executors and IBM's service."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest
from qiskit.circuit import Parameter, QuantumCircuit
from qiskit.primitives import StatevectorSampler
from qiskit.quantum_info import Statevector
from qiskit.transpiler import generate_preset_pass_manager
from qiskit_aer.primitives import SamplerV2 as AerSampler
from qiskit_ibm_runtime import SamplerV2
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

import qshift
from qshift.interop.jax import as_function
from tests.helpers import SpySampler, Troubled, assert_within_errors
from tests.legacy.recording import ROOT
from tests.quantities.reference import differentiated

pytestmark = pytest.mark.filterwarnings("ignore:The journal .* replays samples")
A, B, C = (Parameter(name) for name in "abc")
X, COST = np.array([0.9, -1.1, 0.7]), {"ZZ": 1.0, "IZ": 0.4}


def circuit(first=A, second=B):
    built = QuantumCircuit(2)
    built.ry(first, 0)
    built.cx(0, 1)
    built.rx(second, 1)
    return built


def observables(alpha=0.4, angle=C, coefficient=C * A, label="+1"):
    return [
        qshift.CVaR(COST, alpha),
        {"XX": coefficient, "ZI": 0.5},
        qshift.Projector(circuit(angle, 0.3)),
        qshift.Projector(Statevector.from_label(label)),
    ]


def run(path, sampler, x=X, **changes):
    f = qshift.Expectation(circuit(), observables(**changes), sampler=sampler, jobs=qshift.JobOptions(journal=path))
    return f.gradient(x, shots=100)


def test_a_journal_replays_them_under_other_rounding(path):
    paid, spy = run(path, SpySampler()), SpySampler()
    replayed = run(path, spy, X * (1 + 1e-14), alpha=np.nextafter(0.4, 1))
    assert not spy.jobs
    np.testing.assert_array_equal(replayed.covariance(), paid.covariance())


@pytest.mark.parametrize(
    "change",
    [
        {"alpha": 0.5},
        {"angle": 2 * C},
        {"angle": B + C},
        {"coefficient": C * B},
        {"coefficient": 1.001 * C * A},
        {"label": "-1"},
        {"x": X + np.array([0, 0, 1e-6])},
    ],
)
def test_a_journal_tells_them_apart(path, change):
    run(path, SpySampler())
    run(path, spy := SpySampler(), **change)
    assert spy.jobs


def test_a_coefficient_is_told_apart_where_its_parameter_hardly_turns_a_gate(path):
    def value(b):
        jobs = qshift.JobOptions(journal=path)
        return qshift.Expectation(circuit(A, 1e-10 * B), {"IZ": B}, jobs=jobs).value([0.0, b], shots=10).value

    assert (value(1.0), value(2.0)) == pytest.approx((1, 2))


def test_histograms_of_finished_jobs_outlive_a_stop(path):
    def gradient(sampler):
        jobs = qshift.JobOptions(journal=path, max_evaluations=4, retries=0)
        return qshift.Expectation(circuit(), observables(), sampler=sampler, jobs=jobs).gradient(X, shots=4000)

    broken = SpySampler(fault=lambda number, job: Troubled(job, *[RuntimeError("lost")] * 9) if number == 3 else job)
    with pytest.raises(qshift.JobError):
        gradient(broken)
    resumed = gradient(spy := SpySampler(fault=lambda number, job: job))
    assert 0 < len(spy.jobs) <= resumed.cost.jobs - 3
    assert_within_errors(resumed, qshift.Expectation(circuit(), observables()).gradient(X).value)


@pytest.mark.parametrize(("kind", "seed"), [(StatevectorSampler, np.random.default_rng(1)), (AerSampler, 1)])
def test_a_long_job_is_gathered_from_its_slices(kind, seed, monkeypatch):
    monkeypatch.setattr("qshift._jobs.slices._ESTIMATED_SLICE", 0)
    found = qshift.Expectation(circuit(), observables(), sampler=kind(seed=seed)).gradient([X, X / 2], shots=500)
    assert_within_errors(found, qshift.Expectation(circuit(), observables()).gradient([X, X / 2]).value)


def test_a_stopped_minimization_goes_on(path):
    def minimized(steps):
        spy, jobs = SpySampler(qshift.LocalSampler(seed=1)), qshift.JobOptions(journal=path)
        f = qshift.Expectation(circuit(), observables(), sampler=spy, jobs=jobs)
        return qshift.minimize(f, X, "adam", loss=np.sum, shots=50, max_steps=steps), len(spy.jobs)

    (short, _), (longer, sent) = minimized(4), minimized(5)
    np.testing.assert_array_equal(longer.history.points[:4], short.history.points[:4])
    assert sent <= 3


def test_an_old_journal_takes_all_but_a_cvar(path):
    path.write_bytes((ROOT / "tests" / "data" / "journal-v2.sqlite").read_bytes())
    with pytest.raises(qshift.QShiftError, match="Use a new file"):
        run(path, SpySampler())
    with pytest.warns(qshift.QShiftWarning):
        paid = run(path, SpySampler(), alpha=1)
    np.testing.assert_array_equal(run(path, spy := SpySampler(), alpha=1), paid)
    assert not spy.jobs


@pytest.mark.slow
def test_jax_differentiates_a_loss_of_them_all():
    f, smooth = (qshift.Expectation(circuit(), each, wrt=[A]) for each in (observables(), observables()[1:]))
    with jax.enable_x64():
        gradient = jax.jit(jax.grad(lambda x: (as_function(f)({A: x[0], B: x[1], C: x[2]}) ** 2).sum()))(X)
        third = jax.jacfwd(jax.hessian(lambda c: (as_function(smooth)({A: X[0], B: X[1], C: c}) ** 2).sum()))(X[2])
    np.testing.assert_allclose(gradient, differentiated(lambda x: (f(x) ** 2).sum(), X, 1, 0.002), atol=1e-8)
    along = differentiated(lambda c: (smooth([*X[:2], *c]) ** 2).sum(), X[2:], 3, 0.05)
    assert float(third) == pytest.approx(along.item(), abs=1e-6)


def test_they_can_be_pickled_and_spread_over_an_executor():
    f = pickle.loads(pickle.dumps(qshift.Expectation(circuit(), observables())))
    with ThreadPoolExecutor(2) as pool:
        spread = qshift.Expectation(circuit(), observables(), jobs=qshift.JobOptions(executor=pool))
        np.testing.assert_allclose(spread.gradient(X), f.gradient(X), atol=1e-12)


def test_a_rehearsal_predicts_its_own_samples():
    backend = FakeManilaV2()
    manager = generate_preset_pass_manager(1, backend, seed_transpiler=1)
    sampler = qshift.LocalSampler.from_backend(backend, seed=1)
    f = qshift.Expectation(circuit(), observables(), sampler=sampler, pass_manager=manager)
    gradient, prediction = (
        f.gradient(X, shots=qshift.ShotBudget(400_000)),
        qshift.statistics.predict(f, X, shots=qshift.ShotBudget(400_000)),
    )
    assert gradient.cost.jobs == 1
    assert_within_errors(gradient, f.gradient(X).value)
    np.testing.assert_allclose(prediction.truth + prediction.bias, f.gradient(X), atol=1e-9)
    np.testing.assert_allclose(np.sqrt(prediction.variance), gradient.std_error, rtol=0.1, atol=1e-12)
    assert np.abs(prediction.bias).max() > 10 * gradient.std_error.max()


def mitigated(observable, **options):
    manager = generate_preset_pass_manager(1, backend := FakeManilaV2(), seed_transpiler=1)
    sampler = qshift.LocalSampler.from_backend(backend, seed=1)
    return qshift.Expectation(
        circuit(), observable, sampler=sampler, pass_manager=manager, mitigation="clifford", **options
    )


@pytest.mark.parametrize("shots", [None, qshift.ShotBudget(10**6)])
def test_mitigation_corrects_terms_whose_coefficients_hold_parameters(shots):
    observable, x = {"XX": C - B, "IZ": C * A, "II": C}, np.array([0.9, 0.7, 0.7])
    hessian, ideal = mitigated(observable).hessian(x, shots=shots), qshift.Expectation(circuit(), observable).hessian(x)
    assert_within_errors(hessian, ideal.value, bias=np.abs(hessian.unmitigated - ideal).max() / 5)


def test_a_trained_coefficient_is_minimized_with_calibrated_steps():
    result = qshift.minimize(mitigated({"IZ": C, "II": C**2}, wrt=[A, C]), [2.0, 0.0, 1.0], "auto")
    assert result.x[2] == pytest.approx(0.5, abs=0.005)  # The readout alone would move it by ten times that.


@pytest.mark.parametrize("kind", [0, 2])
def test_mitigation_refuses_what_is_no_sum_of_terms(kind):
    with pytest.raises(qshift.QShiftError, match="an Expectation of their own"):
        mitigated(["ZZ", observables()[kind]])


def test_twirled_and_billed_as_planned_on_ibms_service(server):
    sampler, manager = server.connect(SamplerV2, twirling={"enable_gates": True, "enable_measure": True})
    f = qshift.Expectation(circuit(), observables(), sampler=sampler, pass_manager=manager)
    gradient = f.gradient(X, shots=2048)
    assert (gradient.cost, gradient.cost.shots) == (f.plan(shots=2048).cost, server.executions)
    assert_within_errors(gradient, qshift.Expectation(circuit(), observables()).gradient(X).value)


@pytest.mark.parametrize("alone", [qshift.Projector(Statevector.from_label("1")), qshift.CVaR("Z", 0.5)])
def test_arithmetic_on_a_projector_or_a_cvar_points_to_a_loss(alone):
    for combine in (lambda: 5 * alone, lambda: alone + alone, lambda: 1 - alone):
        with pytest.raises(TypeError, match="loss="):
            combine()
