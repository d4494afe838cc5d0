"""Which method runs where, and what a device or Aer makes of the direct circuits."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose
from qiskit.circuit import Gate, Parameter, QuantumCircuit
from qiskit.circuit.library import HamiltonianGate, UGate, efficient_su2
from qiskit.primitives import BackendSamplerV2, BaseSamplerV2, StatevectorSampler
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.quantum_info import random_hermitian
from qiskit.transpiler import CouplingMap, generate_preset_pass_manager
from qiskit_aer.primitives import SamplerV2 as AerSampler
from qiskit_ibm_runtime import SamplerV2
from qiskit_ibm_runtime.fake_provider import FakeFez, FakeFractionalBackend, FakeManilaV2
from qiskit_machine_learning.circuit.library import raw_feature_vector

import qshift
from examples import reference
from examples.workloads import brickwork, maxcut, uccsd
from tests.devices.ibm_service import Server
from tests.devices.test_hardware import assert_fits
from tests.helpers import SpySampler, assert_within_errors, one_rotation
from tests.quantities.metric.test_direct import mixed_circuit, true_tensor

ANSATZ = efficient_su2(3, reps=1)


class Unknown(BaseSamplerV2):
    def run(self, pubs, *, shots=None):
        raise AssertionError("No job may be sent.")


def chosen(circuit, sampler=None, light_cones=True, **options):
    psi = qshift.VariationalState(circuit, sampler=sampler, light_cones=light_cones)
    default, survival = (psi.plan(method=method, **options).evaluations for method in (None, "survival"))
    return "survival" if default == survival else "direct"


def test_the_default_is_direct_where_the_sampler_can_run_it_and_it_is_cheaper():
    for sampler in (None, SpySampler(), AerSampler(), SamplerV2(FakeManilaV2())):
        assert chosen(ANSATZ, sampler) == "direct"
    assert chosen(brickwork(30, 1)[0], shots=100) == "direct"


def test_the_default_is_survival_elsewhere():
    assert chosen(ANSATZ, StatevectorSampler()) == chosen(ANSATZ, Unknown()) == "survival"
    assert chosen(ANSATZ, light_cones=False) == chosen(ANSATZ, shots=1) == "survival"
    assert chosen(ANSATZ, rule=qshift.ParameterShift(1.0)) == "survival"
    # The simulator could not hold the direct circuits, though it runs the narrow ones of survival.
    assert chosen(brickwork(30, 1)[0], AerSampler()) == chosen(maxcut(60, 1)[0], shots=100) == "survival"


def test_the_default_is_survival_where_every_slot_is_a_layer_of_a_deep_circuit():
    circuit = uccsd("lih")[0]
    psi = qshift.VariationalState(circuit, wrt=circuit.parameters[20:23])
    assert psi.plan().evaluations == psi.plan(method="survival").evaluations > psi.plan(method="direct").evaluations


@pytest.mark.parametrize("quantity", ["metric_tensor", "geometric_tensor"])
def test_the_direct_method_is_refused_before_any_job_where_it_may_not_work(quantity):
    spy = SpySampler(StatevectorSampler())
    for sampler in (spy, Unknown()):
        with pytest.raises(qshift.QShiftError, match=r"mid-circuit.*method='survival'"):
            getattr(qshift.VariationalState(ANSATZ, sampler=sampler), quantity)(np.ones(12), method="direct")
    assert not spy.jobs


def test_bad_input():
    psi = qshift.VariationalState(one_rotation())
    for call, message in [
        (lambda: psi.metric_tensor([0.1], method="hadamard"), "'direct' or 'survival'"),
        (lambda: psi.geometric_tensor([0.1], method=["direct"]), "'direct' or 'survival'"),
        (lambda: psi.metric_tensor([0.1], method="direct", rule=qshift.CentralDifference(0.1)), "Leave out rule="),
        (lambda: psi.metric_tensor([0.1], rule=qshift.ParameterShift([1.0, 2.0])), "2 shifts"),
        (lambda: psi.plan("hessian"), "name of a method"),
        (lambda: psi.plan(order=1), r"plan\('probabilities'"),
        (lambda: psi.plan("geometric_tensor", approximation="diagonal"), "takes no approximation"),
        (lambda: psi.plan(shots=qshift.ShotBudget(1)), "too small"),
    ]:
        with pytest.raises(qshift.QShiftError, match=message):
            call()


def test_a_measured_circuit_has_distributions_but_no_geometry():
    circuit = QuantumCircuit(2, 1)
    circuit.ry(Parameter("a"), 0)
    circuit.measure(0, 0)
    with circuit.if_test((0, 1)):
        circuit.rx(Parameter("b"), 1)
    psi, x = qshift.VariationalState(circuit), [0.8, 1.3]
    flipped = np.array([np.sin(0.8) * np.sin(0.65) ** 2, np.sin(0.4) ** 2 * np.sin(1.3)]) / 2
    assert_allclose(psi.probabilities(x, 1, qubits=[1]).value, [-flipped, flipped])
    assert_within_errors(psi.probabilities(x, 1, qubits=[1], shots=2000), np.array([-flipped, flipped]))
    for call in (psi.metric_tensor, psi.geometric_tensor, lambda x: psi.fidelity(x, x), lambda x: psi.plan()):
        with pytest.raises(qshift.QShiftError, match="pure state"):
            call(x)


def test_bindings_on_aer_share_no_random_numbers():
    """Left alone, Aer starts each binding 2,113 shots into the stream of the one before."""
    circuit, jobs = QuantumCircuit(1), []
    circuit.ry(Parameter("a"), 0)
    circuit.rx(Parameter("b"), 0)
    spy = SpySampler(AerSampler(), lambda _, job: jobs.append(job) or job)
    found = qshift.VariationalState(circuit, sampler=spy).metric_tensor([[0.4, 0.3]] * 2, method="direct", shots=2500)
    rows = [row.tobytes() for job in jobs for result in job.result() for row in result.data.bits.array]
    assert all(sum(row[:100] in other for other in rows) == 1 for row in rows)
    assert_within_errors(found, reference.metric(circuit, [0.4, 0.3]), sigmas=6)


@pytest.mark.filterwarnings("ignore:.*fixed seed")
@pytest.mark.parametrize("transpiled", [False, True])
@pytest.mark.parametrize("make", [FakeManilaV2, FakeFractionalBackend])
def test_the_circuits_fit_a_device_and_give_the_tensor(make, transpiled):
    circuit = QuantumCircuit(3)
    circuit.h(range(3))
    circuit.rzz(a := Parameter("a"), 0, 2)
    circuit.ry(Parameter("b"), 2)
    circuit.rzz(2 * a, 1, 2)
    backend, x = make(), [0.9, 0.5]
    manager = generate_preset_pass_manager(2, backend, seed_transpiler=1)
    options = {"circuit": manager.run(circuit)} if transpiled else {"circuit": circuit, "pass_manager": manager}
    plan = qshift.VariationalState(sampler=SamplerV2(backend), **options).plan("geometric_tensor", shots=2000)
    assert_fits(pubs := plan.pubs(x), backend.target)
    assert_within_errors(plan.combine(qshift.LocalSampler(0).run(pubs).result(), x), true_tensor(circuit, x))


class Turn(Gate):
    """A gate with a matrix and no definition."""

    def __init__(self, angle):
        super().__init__("turn", 1, [angle])

    def __array__(self, dtype=None, copy=None):
        return UGate(float(self.params[0]), 2 * float(self.params[0]), 0.3).to_matrix()


@pytest.mark.parametrize("gate", [HamiltonianGate(random_hermitian(2, seed=0), Parameter("u")), Turn(Parameter("u"))])
def test_gates_that_have_only_a_matrix(gate):
    circuit, x = mixed_circuit()
    circuit.append(gate, [2])
    circuit.ry(circuit.parameters[0], 2)
    x, psi = np.append(x, 0.6), qshift.VariationalState(circuit, sampler=qshift.LocalSampler(0))
    expected = true_tensor(circuit, x)
    assert_allclose(psi.geometric_tensor(x).value, expected, atol=1e-7)
    assert_allclose(psi.metric_tensor(x, approximation="diagonal").value, np.diag(expected.diagonal().real), atol=1e-7)
    assert_within_errors(psi.geometric_tensor(x, method="direct", shots=500), expected)


def test_a_device_measures_in_mid_circuit_with_its_own_instruction():
    server, x = Server("kingston"), np.linspace(0.2, 2, 12)
    sampler, manager = server.connect(SamplerV2)
    plan = qshift.VariationalState(ANSATZ, sampler=sampler, pass_manager=manager).plan(shots=500)
    assert_fits(pubs := plan.pubs(x), server.target)
    assert sum("measure_2" in pub.circuit.count_ops() for pub in pubs) > len(pubs) / 2
    for circuit in (pub.circuit for pub in pubs):
        last = {qubit: step for step in circuit.data if step.name != "barrier" for qubit in step.qubits}
        assert all(last[step.qubits[0]] == step for step in circuit.data if step.name == "measure")
    assert_within_errors(plan.combine(qshift.LocalSampler(0).run(pubs).result(), x), reference.metric(ANSATZ, x))


@pytest.mark.slow
def test_a_hundred_qubits_are_one_job_for_fez():
    backend = FakeFez()
    manager = generate_preset_pass_manager(2, backend)
    psi = qshift.VariationalState(brickwork(100)[0], sampler=SamplerV2(backend), pass_manager=manager)
    for shots in (None, qshift.ShotBudget(10**6)):
        cost = psi.plan(shots=shots).cost
        assert cost.evaluations <= 100
        assert cost.jobs == 1


def test_amplitude_encoded_data():
    circuit, ansatz = raw_feature_vector(4), efficient_su2(2, reps=1)
    circuit.compose(ansatz, inplace=True)
    data, weights = np.array([0.1, -0.5, 0.7, 0.5]), np.linspace(0.2, 2, 8)
    fixed = QuantumCircuit(2)
    fixed.prepare_state(data)
    expected = true_tensor(fixed.compose(ansatz), weights)
    psi = qshift.VariationalState(circuit, sampler=qshift.LocalSampler(0), wrt=ansatz.parameters)
    x = dict(zip(raw_feature_vector(4).parameters, data, strict=True))
    x = {parameter.name: value for parameter, value in x.items()} | {"θ": weights}
    assert_allclose(psi.geometric_tensor(x).value, expected, atol=1e-8)
    for method in ("direct", "survival"):
        assert_within_errors(psi.metric_tensor(x, method=method, shots=400), expected.real)


@pytest.mark.parametrize("shots", [None, 20, qshift.ShotBudget(100), qshift.TargetError(0.1)])
@pytest.mark.parametrize("method", ["direct", "survival"])
def test_nothing_to_measure_costs_nothing(method, shots):
    still = QuantumCircuit(2, global_phase=Parameter("g"))
    still.rz(Parameter("a"), 0)
    for circuit, x, shape in [
        (still, [1, 2], (2, 2)),
        (QuantumCircuit(1), [], (0, 0)),
        (ANSATZ, np.zeros((0, 12)), (0, 12, 12)),
    ]:
        psi = qshift.VariationalState(circuit)
        for found in (call(x, method=method, shots=shots) for call in (psi.metric_tensor, psi.geometric_tensor)):
            assert found.shape == shape
            assert not found.value.any()
            assert found.cost == qshift.Cost()
        assert found.value.dtype == complex


@pytest.mark.filterwarnings("ignore:.*already used")
def test_a_journal_replays_the_direct_jobs_of_an_executor(tmp_path):
    (circuit, x), found = mixed_circuit(), []
    for spy in (SpySampler(), SpySampler()):
        with ThreadPoolExecutor(2) as pool:
            jobs = qshift.JobOptions(journal=tmp_path / "journal", executor=pool)
            psi = qshift.VariationalState(circuit, sampler=spy, jobs=jobs)
            found.append(psi.geometric_tensor(x, shots=qshift.ShotBudget(20_000)))
    assert not spy.jobs
    assert_within_errors(found[0], true_tensor(circuit, x))
    assert np.array_equal(found[0].value, found[1].value)
    assert np.array_equal(found[0].covariance(), found[1].covariance())


def test_a_state_that_has_been_used_can_be_pickled():
    (circuit, x), wide = mixed_circuit(), qshift.VariationalState(brickwork(16, 1)[0])
    for psi, point in ((qshift.VariationalState(circuit), x), (wide, np.ones(64))):
        exact, sampled = psi.geometric_tensor(point), psi.geometric_tensor(point, shots=10)
        copies = pickle.loads(pickle.dumps((psi, exact, sampled)))
        assert_allclose(copies[0].geometric_tensor(point).value, copies[1].value)
        assert np.array_equal(copies[2].std_error, sampled.std_error)


@pytest.mark.slow
def test_a_fake_device_is_not_given_circuits_that_are_too_wide_to_simulate():
    backend, circuit = GenericBackendV2(36, coupling_map=CouplingMap.from_line(36), seed=0), brickwork(36, 1)[0]
    manager, wrt, x = generate_preset_pass_manager(1, backend), circuit.parameters[72:108:4], np.ones(144)
    psi = qshift.VariationalState(circuit, sampler=BackendSamplerV2(backend=backend), pass_manager=manager, wrt=wrt)
    assert psi.metric_tensor(x, shots=4).cost == psi.plan(method="survival", shots=4).cost
    assert psi.plan(shots=4).evaluations == 1
