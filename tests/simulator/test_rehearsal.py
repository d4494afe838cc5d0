"""The rest of qshift on the noisy primitives: bills, predictions, optimizers, journals, workers and adapters."""

from concurrent.futures import ThreadPoolExecutor
from functools import cache

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from qiskit.circuit.library import qaoa_ansatz, real_amplitudes
from qiskit.primitives import BackendSamplerV2
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.quantum_info import SparsePauliOp
from qiskit.transpiler import generate_preset_pass_manager
from qiskit_aer.noise import amplitude_damping_error, depolarizing_error
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

import qshift
from qshift import statistics
from qshift.interop import algorithms
from tests.simulator.noisy_reference import model_of, slopes

COST, X = SparsePauliOp(["ZZI", "IZZ", "ZIZ"]), np.array([0.4, 0.9])
KINDS = {"estimator": qshift.LocalEstimator, "sampler": qshift.LocalSampler}


@cache
def manila():
    backend = FakeManilaV2()
    return backend, generate_preset_pass_manager(1, backend, initial_layout=[0, 1, 2], seed_transpiler=1)


def rehearsed(role="estimator", observable=COST, **options):
    backend, manager = manila()
    primitive = {role: KINDS[role].from_backend(backend, 1)}
    return qshift.Expectation(qaoa_ansatz(COST), observable, pass_manager=manager, **primitive, **options)


def damped(strength=0.2):
    """RY(t) with a depolarizing error, which makes ⟨Z⟩ = (1 − strength)·cos t."""
    circuit = QuantumCircuit(1)
    circuit.ry(Parameter("t"), 0)
    return circuit, model_of(ry=depolarizing_error(strength, 1))


def test_the_bill_is_the_devices():
    backend, manager = manila()
    device = qshift.Expectation(
        qaoa_ansatz(COST), COST, sampler=BackendSamplerV2(backend=backend), pass_manager=manager
    )
    for shots in (1000, qshift.ShotBudget(20_000)):
        assert rehearsed("sampler").gradient(X, shots=shots).cost == device.plan(shots=shots).cost


@pytest.mark.parametrize("role", KINDS)
def test_with_no_shots_the_derivative_is_exact_on_every_path(role, tmp_path):
    truth = slopes(rehearsed(role), X)
    with ThreadPoolExecutor(1) as executor:
        for jobs in (None, qshift.JobOptions(executor=executor), qshift.JobOptions(journal=tmp_path / "journal")):
            assert rehearsed(role, jobs=jobs).gradient(X).value == pytest.approx(truth, abs=1e-8)


@pytest.mark.parametrize("role", KINDS)
def test_a_prediction_has_the_devices_bias_and_scatter(role):
    f, repetitions = rehearsed(role, COST + SparsePauliOp("XIX")), 300
    predicted = statistics.predict(f, X, shots=400)
    study = statistics.measure(f, X, shots=400, repetitions=repetitions)
    error = np.sqrt(predicted.variance / repetitions)
    assert (np.abs(study.bias[0, 0] - predicted.bias) < 4 * error).all()
    assert (np.abs(predicted.bias) > 8 * error).all()
    assert study.variance[0, 0] == pytest.approx(predicted.variance, rel=4 * np.sqrt(2 / repetitions))


def test_the_floor_is_the_squared_bias():
    circuit, model = damped()
    f = qshift.Expectation(circuit, "Z", estimator=qshift.LocalEstimator(1, noise_model=model))
    study = statistics.measure(f, [1.0], shots=[10, 1000], repetitions=5)
    floor, variance = (0.2 * np.sin(1)) ** 2, (1 - (0.8 * np.sin(1)) ** 2) / 2
    assert study.predicted_mse[0] == pytest.approx(floor + variance / study.shots)
    lines = {line.get_label(): line for line in qshift.plot.mse_vs_shots(study).lines}
    assert lines["parameter shift, floor"].get_ydata() == pytest.approx([floor, floor])


def test_the_metric_is_what_the_device_would_measure():
    """Survival runs the gate twice, and the direct method does not run it."""
    circuit, model = damped()
    psi = qshift.VariationalState(circuit, sampler=qshift.LocalSampler(noise_model=model))
    assert psi.fidelity([1.0], [1.0]).value == pytest.approx((1 + 0.8**2) / 2)
    assert psi.metric_tensor([1.0], method="survival").value < 0.24
    assert psi.metric_tensor([1.0], method="direct").value == pytest.approx(0.25)


def test_stand_in_samplers_have_the_estimators_noise():
    backend, manager = manila()
    circuit, x = real_amplitudes(3, reps=1), np.linspace(0.3, 2, 6)
    estimator = qshift.LocalEstimator.from_backend(backend)
    f = qshift.Expectation(circuit, COST, estimator=estimator, pass_manager=manager)
    psi = qshift.VariationalState(circuit, sampler=qshift.LocalSampler.from_backend(backend), pass_manager=manager)
    default, noisy, ideal = (
        qshift.minimize(f, x, "natural-gradient", state=state, max_steps=1).x
        for state in (None, psi, qshift.VariationalState(circuit))
    )
    assert default == pytest.approx(noisy, abs=1e-9)
    assert default != pytest.approx(ideal, abs=1e-4)

    rotation, model = real_amplitudes(2, reps=1), model_of(cx=depolarizing_error(0.3, 2))
    tensors = [
        algorithms.QGT(primitive).run([rotation], [x[:4]]).result().qgts[0]
        for primitive in (qshift.LocalEstimator(noise_model=model), qshift.LocalEstimator())
    ]
    assert np.abs(tensors[0] - tensors[1]).max() > 0.01


def test_minimize_finds_the_noisy_minimum():
    circuit, model = damped()
    f = qshift.Expectation(circuit, "Z", estimator=qshift.LocalEstimator(1, noise_model=model))
    assert qshift.minimize(f, [2.0]).fun == pytest.approx(-0.8)
    assert f(qshift.minimize(f, [2.0], "auto", max_shots=20_000).x) < -0.75


def test_a_journal_tells_noise_apart(tmp_path):
    circuit, jobs = damped()[0], qshift.JobOptions(journal=tmp_path / "journal")

    def value(model, shots=None):
        return qshift.Expectation(circuit, "Z", estimator=qshift.LocalEstimator(noise_model=model), jobs=jobs).value(
            [1.0], shots=shots
        )

    models = [None, damped(0.2)[1], damped(0.4)[1], model_of((0.1, 0.1)), model_of(ry=amplitude_damping_error(1.0))]
    assert [float(value(model).value) for model in models] == pytest.approx(
        [*np.cos(1) * np.array([1, 0.8, 0.6, 0.8]), 1]
    )

    native = generate_preset_pass_manager(1, basis_gates=["rz", "sx", "x", "cx"]).run(circuit)
    estimators = [qshift.LocalEstimator.from_backend(GenericBackendV2(2, seed=seed)) for seed in (1, 2)]
    stored = [qshift.Expectation(native, "Z", estimator=each, jobs=jobs)([1.0]) for each in estimators]
    assert stored == pytest.approx(
        [qshift.Expectation(native, "Z", estimator=each)([1.0]) for each in estimators], abs=1e-12
    )


def test_circuits_that_differ_in_a_label_are_told_apart(tmp_path):
    circuits, t = [QuantumCircuit(1), QuantumCircuit(1)], Parameter("t")
    for circuit, label in zip(circuits, (None, "mine"), strict=True):
        circuit.ry(t, 0, label=label)
    estimator = qshift.LocalEstimator(noise_model=model_of(mine=depolarizing_error(0.5, 1)))
    for jobs in (None, qshift.JobOptions(journal=tmp_path / "journal")):
        job = algorithms.EstimatorGradient(estimator, jobs=jobs).run(circuits, [SparsePauliOp("Z")] * 2, [[1.0]] * 2)
        assert np.ravel(job.result().gradients) == pytest.approx(-np.sin(1) * np.array([1, 0.5]))


def test_jax_differentiates_the_noisy_function():
    jax = pytest.importorskip("jax")
    from qshift.interop.jax import as_function

    f = rehearsed()
    assert np.asarray(jax.grad(as_function(f))(X)) == pytest.approx(f.gradient(X).value, abs=1e-5)


def test_a_fake_backend_gives_the_same_noise_after_it_has_run():
    backend, circuit = FakeManilaV2(), QuantumCircuit(1)
    circuit.x(0)

    def value():
        return qshift.LocalEstimator.from_backend(backend).run([(circuit, "Z")]).result()[0].data.evs

    before = value()
    backend.run(circuit.measure_all(inplace=False), shots=1).result()
    assert -1 < before < -0.8
    assert value() == pytest.approx(before, abs=1e-12)
