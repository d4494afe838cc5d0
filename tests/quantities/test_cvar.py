"""The conditional value at risk."""

import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from qiskit.circuit import Parameter, QuantumCircuit
from qiskit.circuit.library import qaoa_ansatz, real_amplitudes
from qiskit.primitives import StatevectorSampler
from qiskit.quantum_info import SparsePauliOp
from qiskit.transpiler import PassManager
from qiskit_aer.noise import NoiseModel, ReadoutError
from scipy.stats import binom

import qshift
from tests.helpers import SpySampler, assert_within_errors, generators, random_circuit
from tests.quantities.reference import differentiated, sorted_tail, state_at

ROUGH = SparsePauliOp.from_sparse_list(
    [("ZZ", [k, (k + 1) % 6], np.cos(3 * k + 1)) for k in range(6)] + [("Z", [k], np.sin(k + 1)) for k in range(6)], 6
)
RING = SparsePauliOp.from_sparse_list([("ZZ", [k, (k + 1) % 6], 1.0) for k in range(6)], 6)
X = np.array([0.5, 0.3])


def reference(circuit, cost, alpha):
    costs = cost.to_matrix().diagonal().real
    return lambda x: sorted_tail(state_at(circuit, circuit.parameters, x).probabilities(), costs, alpha)


@settings(max_examples=12)
@given(generators)
def test_exact_results_match_the_sorted_distribution(rng):
    circuit, alpha = random_circuit(rng, 4, 8, shared=2), rng.uniform(0.02, 0.98)
    cost = SparsePauliOp(["".join(rng.choice(["I", "Z"], 4)) for _ in range(4)], rng.normal(size=4))
    x, truth = rng.uniform(-1, 1, circuit.num_parameters), reference(circuit, cost, alpha)
    for manager in (None, PassManager()):  # With one, the result comes from pubs.
        value, gradient = qshift.Expectation(circuit, qshift.CVaR(cost, alpha), pass_manager=manager).derivatives_up_to(
            x, 1
        )
        assert value.value == pytest.approx(truth(x), abs=1e-10)
        np.testing.assert_allclose(gradient, differentiated(truth, x, 1, 1e-6), atol=1e-7)
        assert not gradient.std_error.any()


def test_every_form_of_request_agrees():
    f = qshift.Expectation(qaoa_ansatz(ROUGH), qshift.CVaR(ROUGH, 0.2))
    value, gradient = f.derivatives_up_to(X, 1)
    np.testing.assert_allclose(f.derivative(X, indices=[(1,), ()]), [gradient[1], value])
    np.testing.assert_allclose(f.gradient(X, rule=qshift.ForwardDifference(1e-8)), gradient, atol=1e-5)
    for order in (0, 1):
        assert f.derivative(X, order).cost.evaluations == f.plan(order).evaluations
    assert value.cost.evaluations == f.plan(up_to=True).evaluations == f.plan().evaluations


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:TargetError.*is missed")  # At the worst of the points.
@pytest.mark.parametrize("shots", [200, qshift.ShotBudget(3000 * 300), qshift.TargetError(0.2)])
@pytest.mark.parametrize(("cost", "alpha"), [(ROUGH, 0.1), (ROUGH, 0.5), (RING, 0.3)], ids=["rough", "half", "ring"])
def test_errors_are_true(cost, alpha, shots):
    circuit, count = real_amplitudes(6, reps=1), 300
    x = np.linspace(0.4, 2.9, 12)
    f = qshift.Expectation(circuit, qshift.CVaR(cost, alpha), sampler=qshift.LocalSampler(seed=7), wrt=["θ[1]", "θ[8]"])
    for found, truth in zip(f.derivatives_up_to([x] * count, 1, shots=shots), f.derivatives_up_to(x, 1), strict=True):
        covered = np.mean(np.abs(found.value - truth.value) <= 2 * found.std_error)
        assert covered > 0.93 - 3 * np.sqrt(0.95 * 0.05 / count)
        assert np.mean(found.std_error**2) < 2 * np.mean((found.value - truth.value) ** 2)


def test_a_slope_near_a_kink_says_that_it_may_be_the_other_one():
    circuit = QuantumCircuit(1)
    circuit.ry(Parameter("t"), 0)
    f, t = (
        qshift.Expectation(circuit, qshift.CVaR("Z", 0.3), sampler=qshift.LocalSampler(seed=1)),
        2 * np.arcsin(0.295**0.5),
    )
    gradients = f.gradient([t] * 200, shots=2000)
    assert 20 < np.count_nonzero(gradients.value == 0) < 180
    assert np.mean(np.abs(gradients.value + np.sin(t) / 0.3) <= 2.1 * gradients.std_error) > 0.93


def test_eighty_qubits_match_the_binomial_distribution():
    circuit, alpha = QuantumCircuit(80), 0.1
    circuit.ry(Parameter("t"), range(3))
    circuit.ry(1.0, range(3, 80))
    cost = SparsePauliOp.from_sparse_list([("Z", [k], 1.0) for k in range(80)], 80)

    def truth(x):
        chances = np.convolve(binom.pmf(range(4), 3, np.sin(x[0] / 2) ** 2), binom.pmf(range(78), 77, np.sin(0.5) ** 2))
        return sorted_tail(chances, 80 - 2.0 * np.arange(81), alpha)

    f = qshift.Expectation(circuit, qshift.CVaR(cost, alpha), sampler=qshift.LocalSampler(seed=2))
    value, gradient = f.derivatives_up_to([1.2], 1, shots=1500)
    assert_within_errors(value, truth([1.2]))
    assert_within_errors(gradient, differentiated(truth, np.array([1.2]), 1, 1e-5))
    assert gradient.std_error[0] < abs(gradient.value[0]) / 4
    with pytest.raises(qshift.QShiftError, match="Give shots"):
        f([1.2])


def test_the_quantile_and_the_slopes_share_one_job_but_no_shots():
    spy = SpySampler(StatevectorSampler(seed=np.random.default_rng(1)))
    circuit, options = real_amplitudes(6, reps=0), qshift.JobOptions(job_overhead=8000)
    f = qshift.Expectation(circuit, qshift.CVaR(ROUGH, 0.05), sampler=spy, wrt="θ[0]", jobs=options)
    f.gradient(np.ones(6), shots=qshift.ShotBudget(1000))
    ((pub,),) = spy.jobs
    is_unshifted = (pub.parameter_values.as_array() == 1).all(axis=1)
    assert 15 / 0.05 < is_unshifted.sum() * pub.shots < 600


def test_jobs_may_be_cut_anywhere():
    circuit, cvar = qaoa_ansatz(RING), qshift.CVaR(ROUGH, 0.2)
    f = qshift.Expectation(
        circuit, cvar, sampler=qshift.LocalSampler(seed=4), jobs=qshift.JobOptions(max_evaluations=5)
    )
    gradients = f.gradient([X, -X, 2 * X], shots=3000)
    assert gradients.cost.jobs > 3
    assert_within_errors(gradients, f.gradient([X, -X, 2 * X]).value)


def test_a_thin_tail_comes_with_a_warning():
    f = qshift.Expectation(qaoa_ansatz(RING), qshift.CVaR(RING, 0.01))
    with pytest.warns(qshift.QShiftWarning, match="at least 1,000 shots"):
        f.value(X, shots=500)


@pytest.mark.parametrize("circuit", [qaoa_ansatz(ROUGH), real_amplitudes(6, reps=0)], ids=["few", "many"])
def test_auto_fills_the_tail_and_descends(circuit):
    f = qshift.Expectation(circuit, qshift.CVaR(ROUGH, 0.02), sampler=qshift.LocalSampler(seed=3))
    x0 = np.full(circuit.num_parameters, 0.25)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        result = qshift.minimize(f, x0, method="auto", max_shots=150_000)
    best = qshift.minimize(f, result.x, method="auto").fun
    assert f(result.x) - best < 0.1 * (f(x0) - best)


def test_adaptive_shots_fill_the_tail_from_the_first_step():
    f = qshift.Expectation(qaoa_ansatz(RING), qshift.CVaR(RING, 0.01), sampler=(spy := SpySampler()), wrt="β")
    qshift.minimize(f, X, "adam", shots="adaptive", max_steps=1)
    assert max(pub.shots for pub in spy.jobs[0]) >= 10 / 0.01


def test_a_slope_by_what_no_gate_holds_takes_no_shots():
    f = qshift.Expectation(real_amplitudes(2, reps=0), [qshift.CVaR("ZZ", 0.5), {"II": Parameter("w")}], wrt="w")
    for shots in (None, 100):
        gradient = f.gradient([0.1, 0.2, 0.3], shots=shots)
        assert (gradient.value.tolist(), gradient.cost) == ([[0], [1]], qshift.Cost())


def test_readout_errors_move_the_tail():
    noise, circuit = NoiseModel(), QuantumCircuit(1)
    noise.add_all_qubit_readout_error(ReadoutError([[0.9, 0.1], [0.2, 0.8]]))
    circuit.ry(Parameter("t"), 0)
    f = qshift.Expectation(circuit, qshift.CVaR("Z", 0.5), estimator=qshift.LocalEstimator(noise_model=noise))
    value, gradient = f.derivatives_up_to([0.6], 1)
    np.testing.assert_allclose([value, gradient[0]], [1 - 4 * (0.1 + 0.7 * np.sin(0.3) ** 2), -1.4 * np.sin(0.6)])


def test_the_whole_share_is_the_plain_mean_at_any_order():
    circuit, cost = qaoa_ansatz(RING), ROUGH + SparsePauliOp("I" * 6)
    whole = qshift.Expectation(circuit, qshift.CVaR(cost, 1)).derivatives_up_to(X, 2)
    for found, truth in zip(whole, qshift.Expectation(circuit, cost).derivatives_up_to(X, 2), strict=True):
        np.testing.assert_allclose(found, truth)
    assert qshift.Expectation(circuit, qshift.CVaR({"I" * 6: 2.5}, 0.1))(X) == 2.5


@pytest.mark.parametrize(
    ("cost", "alpha", "message"),
    [
        ("ZX", 0.1, "must be diagonal"),
        (["ZZ", "ZI"], 0.1, "one cost"),
        ({"ZZ": Parameter("w")}, 0.1, "holds a parameter"),
        ("ZZ", 0, "above 0"),
        ("ZZ", 10, "at most 1"),
        ("ZZ", np.nan, "above 0"),
        ("ZZ", "0.1", "must be a number"),
        ("Z", 0.1, "acts on 1 qubits"),
    ],
)
def test_bad_costs_are_refused(cost, alpha, message):
    with pytest.raises(qshift.QShiftError, match=message):
        qshift.Expectation(real_amplitudes(2), qshift.CVaR(cost, alpha))


def test_what_needs_curvature_is_refused_before_any_job():
    f = qshift.Expectation(qaoa_ansatz(RING), qshift.CVaR(RING, 0.1), sampler=(spy := SpySampler()))
    for call in (
        f.hessian,
        f.reconstruct,
        *(lambda x, m=m: qshift.minimize(f, x, method=m) for m in ("newton", "rotosolve")),
    ):
        with pytest.raises(qshift.QShiftError, match="CVaR"):
            call(X)
    assert not spy.jobs
