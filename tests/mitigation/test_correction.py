"""What the correction gives with no shot noise, what it refuses, and what it warns of."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from qiskit.circuit import Parameter, QuantumCircuit
from qiskit.circuit.library import HamiltonianGate, UnitaryGate, real_amplitudes
from qiskit.primitives import StatevectorEstimator
from qiskit.quantum_info import random_hermitian, random_unitary
from qiskit.transpiler import generate_preset_pass_manager
from qiskit_aer.noise import NoiseModel, depolarizing_error

import qshift
from tests.helpers import SpyEstimator, SpySampler, one_rotation, random_circuit, random_observable
from tests.mitigation.devices import CIRCUIT, OBSERVABLE, ROLES, X, even_noise, ideal, mitigated, primitive


@pytest.mark.parametrize("role", ROLES)
@pytest.mark.parametrize("grouping", ["qubit-wise", "commuting"])
def test_even_damping_is_undone_at_every_order(role, grouping):
    options = {"observable": [OBSERVABLE, "XY", "II"], "wrt": CIRCUIT.parameters[1:8:3], "grouping": grouping}
    plain = ideal(**options, **primitive(role, even_noise()))
    found = (f.derivatives_up_to(X, 3) for f in (mitigated(role, **options), ideal(**options), plain))
    for estimate, truth, noisy in zip(*found, strict=True):
        np.testing.assert_allclose(estimate.value, truth.value, atol=1e-10)
        np.testing.assert_allclose(estimate.unmitigated.value, noisy.value, atol=1e-10)
        assert np.abs(noisy.value - truth.value).max() > 0.01
        assert noisy.unmitigated is estimate.unmitigated.unmitigated is None


@pytest.mark.parametrize(
    "ask",
    [
        lambda f: f.gradient([X, 0 * X, -X]),
        lambda f: f.gradient(np.zeros((0, len(X)))),
        lambda f: f.gradient(X, rule=qshift.CentralDifference(0.1)),
        lambda f: f.hessian(X, diagonal=True, rule=qshift.Scaled(qshift.ParameterShift(), 0.5)),
        lambda f: f.hessian_product([X, -X], [1.0, 0.0, -2.0]),
        lambda f: f.derivative(X, indices=[(), (0, 2)]),
        lambda f: f.reconstruct(X).gradient(X),
    ],
)
def test_every_request_is_corrected(ask):
    wrt = CIRCUIT.parameters[:3]
    np.testing.assert_allclose(ask(mitigated(wrt=wrt)), ask(ideal(wrt=wrt)), atol=1e-10)


@pytest.mark.filterwarnings("ignore:No Clifford binding", "ignore:A rotation is submitted")
@pytest.mark.parametrize("seed", [0, 1, 2, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(3, 16))])
def test_generated_circuits_lose_their_readout_errors(seed):
    rng = np.random.default_rng(seed)
    circuit, observable = random_circuit(rng, 3, 7, shared=3), random_observable(rng, 3)
    f = mitigated(ROLES[seed % 2], circuit, observable, even_noise(0, (0.02, 0.05, 0.1)))
    x = rng.uniform(-1, 1, circuit.num_parameters)
    for found, truth in zip(*(g.derivatives_up_to(x, 1) for g in (f, ideal(circuit, observable))), strict=True):
        np.testing.assert_allclose(found.value, truth.value, atol=1e-6)


@pytest.mark.parametrize("role", ROLES)
def test_the_offset_of_uneven_readout_is_removed(role):
    model = NoiseModel()
    model.add_all_qubit_readout_error([[0.99, 0.01], [0.09, 0.91]])
    value = mitigated(role, one_rotation(), ["Z", "X"], model).value([0.7])
    np.testing.assert_allclose(value.unmitigated.value, 0.9 * np.array([np.cos(0.7), np.sin(0.7)]) + 0.08)
    np.testing.assert_allclose(value.value, [np.cos(0.7), np.sin(0.7)])


def test_twirls_cancel_what_uneven_readout_mixes_into_a_product():
    """ZZ is read with parts of ZI and IZ, which no offset describes. Without those, all points share one factor."""
    model = NoiseModel()
    model.add_all_qubit_readout_error([[0.99, 0.01], [0.09, 0.91]])
    values = mitigated("sampler", observable="ZZ", model=model).value([X, X / 2])
    np.testing.assert_allclose(
        values.unmitigated.value, ideal(observable="ZZ", **primitive("sampler", model))([X, X / 2])
    )
    first, second = values.value / ideal(observable="ZZ")([X, X / 2])
    assert first == pytest.approx(second)
    assert first == pytest.approx(1, abs=0.08)


@pytest.mark.slow
def test_constant_angles_survive_a_transpiler_and_one_circuit_serves_all():
    circuit = QuantumCircuit(2)
    circuit.ry(0.4, 0), circuit.t(0), circuit.rx(0.9, 0), circuit.ry(Parameter("t"), 1)
    circuit.cx(0, 1), circuit.u(0.3, 0.2, 0.1, 1), circuit.cp(0.5, 0, 1), circuit.h(0)
    spy = SpySampler(qshift.LocalSampler(1, noise_model=even_noise()))
    manager = generate_preset_pass_manager(3, basis_gates=["rz", "sx", "cx"], seed_transpiler=1)
    f = qshift.Expectation(circuit, {"ZZ": 1, "XI": 1}, sampler=spy, pass_manager=manager, mitigation="clifford")
    gradient = f.gradient([0.8], shots=20_000)
    truth = ideal(circuit, {"ZZ": 1, "XI": 1}).gradient([0.8]).value
    assert abs(gradient.value - truth) < 4 * gradient.std_error < abs(gradient.unmitigated.value - truth) / 2
    assert len(spy.jobs) == len({id(pub.circuit) for pub in spy.pubs}) == 1


@pytest.mark.parametrize("shots", [None, 50])
@pytest.mark.parametrize("role", ROLES)
def test_an_ideal_device_is_left_alone(role, shots):
    gradient = qshift.Expectation(CIRCUIT, OBSERVABLE, mitigation="clifford", **primitive(role, None)).gradient(
        X, shots=shots
    )
    np.testing.assert_allclose(gradient.value, gradient.unmitigated.value, atol=1e-12)


def test_another_vendors_estimator_is_served():
    f = qshift.Expectation(CIRCUIT, OBSERVABLE, estimator=StatevectorEstimator(), mitigation="clifford")
    assert f(X) == pytest.approx(ideal()(X))


@pytest.mark.parametrize("shots", [None, 10, qshift.ShotBudget(100), qshift.TargetError(0.1)])
def test_a_request_with_nothing_to_measure_has_no_calibration(shots):
    value = mitigated(observable={"II": 2.0}).value(X, shots=shots)
    assert (value.value, value.unmitigated.value, value.cost) == (2, 2, qshift.Cost())


def test_a_circuit_with_no_angles_is_its_own_calibration():
    circuit = QuantumCircuit(2)
    circuit.h(0), circuit.cx(0, 1)
    np.testing.assert_allclose(mitigated("sampler", circuit, ["ZZ", "YY", "ZI"])([]), [1, -1, 0], atol=1e-12)


def test_a_term_that_is_zero_at_all_angles_needs_no_binding():
    circuit, observable = real_amplitudes(2, reps=1), {"ZZ": 1, "IY": 1}
    assert mitigated("sampler", circuit, observable)(X[:4]) == pytest.approx(ideal(circuit, observable)(X[:4]))


def test_a_term_with_no_binding_is_named():
    with pytest.warns(qshift.QShiftWarning, match="No Clifford binding"):
        assert mitigated("sampler", real_amplitudes(2, reps=2), "IY")(X[:6]) == pytest.approx(0)


@pytest.mark.parametrize("shots", [None, 10_000])
def test_a_lost_signal_is_reported_and_not_divided_by(shots):
    with pytest.warns(qshift.QShiftWarning, match="signal is lost"):
        gradient = mitigated(model=even_noise(0.9)).gradient(X, shots=shots)
    np.testing.assert_allclose(gradient.value, gradient.unmitigated.value)


def test_a_calibration_that_is_all_noise_is_not_divided_by():
    with pytest.warns(qshift.QShiftWarning, match="too few shots"):
        gradient = mitigated(model=even_noise(0.7)).gradient(X, shots=2)
    np.testing.assert_allclose(gradient.value, gradient.unmitigated.value)


def unservable():
    t = Parameter("t")
    for add in (lambda c: c.reset(0), lambda c: c.measure(0, 0)):
        circuit = QuantumCircuit(1, 1)
        circuit.ry(t, 0), add(circuit), circuit.ry(t, 0)
        yield circuit, "unitary circuit"
    for gate in (HamiltonianGate(random_hermitian(4, seed=1).data, t), UnitaryGate(random_unitary(16, seed=1))):
        circuit = QuantumCircuit(gate.num_qubits)
        circuit.append(gate, circuit.qubits), circuit.ry(Parameter("u"), 0)
        yield circuit, "only a matrix"


@pytest.mark.parametrize(("circuit", "words"), list(unservable()))
def test_what_no_binding_makes_clifford_is_refused_before_any_job(circuit, words):
    with pytest.raises(qshift.QShiftError, match=words):
        qshift.Expectation(circuit, "Z" * circuit.num_qubits, wrt=circuit.parameters[-1:], mitigation="clifford")


@pytest.mark.parametrize("qubits", [1, 2])
def test_a_differentiated_matrix_gate_is_served_by_its_rotations(qubits):
    circuit = QuantumCircuit(2)
    circuit.append(HamiltonianGate(random_hermitian(2**qubits, seed=1).data, Parameter("t")), range(qubits))
    manager = generate_preset_pass_manager(1, basis_gates=["rz", "sx", "cx"])
    gradient = mitigated("sampler", circuit, "IZ", even_noise(0), pass_manager=manager).gradient([0.4])
    np.testing.assert_allclose(gradient.value, ideal(circuit, "IZ").gradient([0.4]).value, atol=1e-8)


def test_errors_on_a_gate_that_would_be_rewritten_are_not_dropped():
    circuit, model = one_rotation(), NoiseModel()
    circuit.t(0)
    model.add_all_qubit_quantum_error(depolarizing_error(0.1, 1), "t")
    with pytest.raises(qshift.QShiftError, match="rewrites 't'"):
        mitigated("estimator", circuit, "X", model)


@pytest.mark.parametrize("name", ["zne", True, 1, ["clifford"]])
def test_other_names_are_refused(name):
    with pytest.raises(qshift.QShiftError, match="None or 'clifford'"):
        qshift.Expectation(CIRCUIT, OBSERVABLE, mitigation=name)


def test_a_point_outside_an_angles_domain_is_refused_before_any_job():
    spy, jobs = SpyEstimator(), qshift.JobOptions(max_evaluations=1)
    f = qshift.Expectation(one_rotation(lambda t: t.log()), "Z", estimator=spy, jobs=jobs, mitigation="clifford")
    with pytest.raises(qshift.QShiftError, match="domain"):
        f.gradient([[1.0], [0.05]], rule=qshift.CentralDifference(0.1))
    assert not spy.jobs


def test_an_estimate_is_pickled_with_what_was_corrected():
    gradient = mitigated().gradient(X, shots=100)
    copy = pickle.loads(pickle.dumps(gradient))
    np.testing.assert_array_equal(copy.unmitigated.covariance(), gradient.unmitigated.covariance())
    np.testing.assert_array_equal(copy.covariance(), gradient.covariance())


def test_a_function_is_pickled_and_its_jobs_are_spread():
    with ThreadPoolExecutor(2) as pool:
        spread = mitigated(jobs=qshift.JobOptions(executor=pool)).gradient(X)
    copy = pickle.loads(pickle.dumps(mitigated()))
    assert spread.cost.jobs > 1
    np.testing.assert_allclose([spread.value, copy.gradient(X).value], [ideal().gradient(X).value] * 2, atol=1e-10)


def test_each_observable_of_a_list_is_calibrated_whatever_its_units():
    observables = [{"ZI": 1e6}, {"IX": 1e-6}]
    np.testing.assert_allclose(mitigated("sampler", observable=observables)(X), ideal(observable=observables)(X))


def test_a_huge_batch_is_corrected_chunk_by_chunk(monkeypatch):
    monkeypatch.setattr("qshift._pipeline.large_requests._NUMBERS_IN_A_CHUNK", {False: 20, True: 20})
    points = np.random.default_rng(0).uniform(-2, 2, (2, 4, len(X)))
    values = mitigated().value(points)
    assert values.cost.jobs > 1
    np.testing.assert_allclose(values.value, ideal()(points), atol=1e-10)
    np.testing.assert_allclose(values.unmitigated.value, ideal(**primitive("estimator", even_noise()))(points))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["100 qubits, 2 reps", "H₂ UCCSD, near Hartree-Fock"])
def test_most_of_a_backends_bias_goes(name):
    from benchmarks.mitigation import WORKLOADS, Case, backend_of

    case = Case.of(backend_of("FakeFez"), *WORKLOADS[name])
    gradient = case.on_device(case.circuit, case.observable, mitigation="clifford").gradient(case.x)
    truth = case.ideal.gradient(case.x).value
    assert 4 * np.linalg.norm(gradient.value - truth) < np.linalg.norm(gradient.unmitigated.value - truth)
    assert gradient.cost.evaluations <= 2 * case.ideal.plan().evaluations + 32
