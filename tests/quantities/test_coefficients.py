"""Parameters in the coefficients of an observable."""

import numpy as np
import pytest
from hypothesis import given, settings
from qiskit.circuit import Parameter, ParameterVector, QuantumCircuit
from qiskit.circuit.library import efficient_su2
from qiskit.primitives import StatevectorEstimator
from qiskit.quantum_info import SparsePauliOp

import qshift
from tests.helpers import SpyEstimator, SpySampler, assert_within_errors, generators, random_circuit, random_observable
from tests.quantities.reference import differentiated, state_at

A, B, FIELD, R = (Parameter(name) for name in ("a", "b", "field", "r"))
X = np.array([0.4, -0.9, 0.7, 1.3])
PRIMITIVES = {
    "states": dict,
    "estimator": lambda: {"estimator": StatevectorEstimator()},
    "sampler": lambda: {"sampler": qshift.LocalSampler(), "light_cones": False},
}


def circuit():
    built = QuantumCircuit(2)
    built.ry(A, 0)
    built.cx(0, 1)
    built.rx(B + 0.5 * A, 1)
    return built


def operator():
    """Its coefficients are fixed, linear, curved, shared with the circuit, and on the identity."""
    coefficients = [0.7, 2 * FIELD - 1, FIELD * R.cos() / 3, A * R**2, 1 / R, (R - B) * (1 + FIELD)]
    return SparsePauliOp(["ZZ", "IZ", "XX", "YI", "II", "ZZ"], np.array(coefficients, dtype=object))


def reference(f, built, observables):
    def means(x):
        state, values = state_at(built, f.parameters, x), dict(zip(f.parameters, x, strict=True))
        bound = (each.assign_parameters({p: values[p] for p in each.parameters}) for each in observables)
        return [sum(complex(c) * state.expectation_value(p) for p, c in zip(o.paulis, o.coeffs)).real for o in bound]  # noqa: B905

    return means


@pytest.fixture(scope="module")
def truths():
    means = reference(qshift.Expectation(circuit(), operator()), circuit(), [operator()])
    return [differentiated(means, X, order)[0] for order in range(3)]


@pytest.mark.parametrize("primitive", PRIMITIVES)
def test_every_form_of_request_matches_differences_of_qiskits_state(truths, primitive):
    f, v = qshift.Expectation(circuit(), operator(), **PRIMITIVES[primitive]()), np.array([0.3, 0, -1, 2])
    value, gradient, hessian = truths
    assert f.parameters == (A, B, FIELD, R)
    for found, truth in [
        *zip(f.derivatives_up_to(X, 2), truths, strict=True),
        *zip(f.derivatives_up_to(X, 1), truths, strict=False),
        (f.gradient([X, X]), [gradient, gradient]),
        (f.hessian(X), hessian),
        (f.hessian(X, diagonal=True), hessian.diagonal()),
        (f.hessian_product(X, v), hessian @ v),
        (f.derivative(X, indices=[(3, 0), (), (2,), (2, 2)]), [hessian[0, 3], value, gradient[2], hessian[2, 2]]),
        (f.gradient(X, rule=qshift.CentralDifference(1e-5)), gradient),
    ]:
        np.testing.assert_allclose(found, truth, atol=1e-7)


def test_a_fourth_derivative_matches_its_closed_form():
    built = QuantumCircuit(1)
    built.ry(A, 0)
    f, (a, r) = qshift.Expectation(built, {"Z": A**2 * R.exp()}), (0.4, 0.3)  # a²·eʳ·cos a
    third = np.exp(r) * (a**2 * np.sin(a) - 6 * a * np.cos(a) - 6 * np.sin(a))
    np.testing.assert_allclose(f.derivative([a, r], 4)[0, 1, 0, 0], third)


@settings(max_examples=12)
@given(generators)
def test_lists_on_generated_circuits(rng):
    built, (own,) = random_circuit(rng, 3, 6, shared=2), ParameterVector("c", 1)
    shared = built.parameters[0]
    observables = [random_observable(rng, 3) * factor for factor in (own * shared, 1.0, shared.sin() + own)]
    observables[0] += random_observable(rng, 3)
    f = qshift.Expectation(built, observables)
    x = rng.uniform(-1, 1, len(f.parameters))
    truth = differentiated(reference(f, built, observables), x, 1, 0.01)
    np.testing.assert_allclose(f.gradient(x), truth, atol=1e-6)
    by_pubs = qshift.Expectation(built, observables, estimator=SpyEstimator())
    np.testing.assert_allclose(by_pubs.hessian(x), f.hessian(x), atol=1e-9)


def test_operator_algebra_may_pass_through_complex_numbers():
    x, y = SparsePauliOp("IX") * FIELD, SparsePauliOp("IY") * R.cos()
    commutator = 1j * (x @ y - y @ x)  # −2·field·cos r·Z
    f = qshift.Expectation(circuit(), (commutator + commutator.adjoint()) / 2)
    assert f(X) == pytest.approx(-2 * X[2] * np.cos(X[3]) * np.cos(X[0]))


@pytest.mark.parametrize(
    "coefficients",
    [(1 / R, B / R), (A**2, A**FIELD), ((R + 1).cos(), (R + B).cos()), ((2 * A).sin(), (A * FIELD).sin())],
)
def test_a_constant_is_not_taken_for_the_parameter_at_that_position(coefficients):
    observable = SparsePauliOp(["ZZ", "IZ", "XX"], np.array([*coefficients, FIELD * R]))
    f = qshift.Expectation(circuit(), observable)
    for order, found in enumerate(f.derivatives_up_to(X, 1)):
        np.testing.assert_allclose(found, differentiated(reference(f, circuit(), [observable]), X, order)[0], atol=1e-7)


def test_a_factor_that_qiskit_has_taken_for_zero_is_reported_unless_it_is_rounding():
    with pytest.warns(qshift.QShiftWarning, match="lists field but is a constant"):
        qshift.Expectation(circuit(), SparsePauliOp("ZZ", 1e-19) + SparsePauliOp("IZ", 8e-30) * FIELD)
    f = qshift.Expectation(circuit(), SparsePauliOp(["IZ", "XX"], [0.5, 1e-17]) * FIELD)
    assert f.gradient(X[:3]).value[2] == pytest.approx(0.5 * np.cos(X[0]))


@pytest.mark.parametrize("coefficients", [(R.cos(), R.sin(), 1.0), (FIELD + R, FIELD - R.log(), 1 / R)])
def test_a_square_is_hermitian_in_whatever_order_its_factors_stand(coefficients):
    root = SparsePauliOp(["XI", "YI", "ZZ"], np.array(coefficients))
    for square in (root @ root, (root @ root).simplify()):
        f = qshift.Expectation(circuit(), [square, {"II": FIELD}])
        truth = differentiated(reference(f, circuit(), [square]), X, 1)
        np.testing.assert_allclose(f.gradient(X).value[:1], truth, atol=1e-7)


def test_a_term_whose_coefficient_is_zero_keeps_its_slope_under_a_budget():
    f = qshift.Expectation(circuit(), {"ZZ": 1.0, "XX": FIELD}, sampler=qshift.LocalSampler(seed=3))
    gradient = f.gradient([0.4, -0.9, 0.0], shots=qshift.ShotBudget(20_000))
    assert_within_errors(gradient, f.gradient([0.4, -0.9, 0.0]).value)
    assert gradient.value[2] > 10 * gradient.std_error[2] > 0


def test_coefficients_cost_no_evaluations_but_the_one_that_reads_their_terms():
    built, weights = efficient_su2(4, reps=1), ParameterVector("w", 4)
    fixed = SparsePauliOp.from_sparse_list([("ZZ", [k, (k + 1) % 4], 1.0) for k in range(4)], 4)
    trained, plain = SparsePauliOp(fixed.paulis, np.array(weights[:])), qshift.Expectation(built, fixed)
    assert qshift.Expectation(built, trained).plan().evaluations == plain.plan().evaluations + 1
    assert qshift.Expectation(built, trained, wrt="θ").plan(2).evaluations == plain.plan(2).evaluations
    assert qshift.Expectation(built, trained, wrt=weights).plan().evaluations == 1
    assert qshift.Expectation(built, trained, wrt=weights).plan(2).evaluations == 0
    f, x = qshift.Expectation(built, trained), np.linspace(0.1, 2, 20)
    assert f.gradient(x).cost.evaluations == f.plan().evaluations
    np.testing.assert_allclose(f.gradient(x)[16:], qshift.Expectation(built, list(fixed))(x[:16]))
    np.testing.assert_allclose(
        f.gradient(x), qshift.Expectation(built, trained, estimator=SpyEstimator()).gradient(x), atol=1e-12
    )


@pytest.mark.parametrize("wrt", [None, [R], [R, A], []])
def test_the_slope_of_a_constant_costs_nothing_from_states_either(wrt):
    f = qshift.Expectation(circuit(), {"ZZ": 1.0, "II": 1 / R}, wrt=wrt)
    for order in (1, 2):
        assert f.derivative(X[[0, 1, 3]], order).cost.evaluations == f.plan(order).evaluations


def test_a_force_measures_only_the_bases_of_the_terms_that_move():
    f = qshift.Expectation(circuit(), {"ZZ": 1.0, "YY": 0.3, "XX": R**2}, sampler=(spy := SpySampler()), wrt=R)
    assert f.gradient([0.4, -0.9, 1.1], shots=100).cost.shots == 100
    assert spy.evaluations == 1


def test_parameters_of_coefficients_alone_come_last_in_qiskits_order():
    vector = ParameterVector("A", 11)
    f = qshift.Expectation(circuit(), [{"ZZ": vector[10]}, {"XX": vector[2] * B}, {"IZ": Parameter("0")}])
    assert [parameter.name for parameter in f.parameters] == ["a", "b", "0", "A[2]", "A[10]"]


def test_a_bound_operator_is_a_plain_one():
    bound = operator().assign_parameters({A: X[0], B: X[1], FIELD: X[2], R: X[3]})
    assert qshift.Expectation(circuit(), bound)(X[:2]) == pytest.approx(qshift.Expectation(circuit(), operator())(X))


def test_a_reconstruction_holds_the_coefficients_at_its_point():
    observable = SparsePauliOp(["ZZ", "XI", "II"], np.array([FIELD, FIELD * R, R]))
    f = qshift.Expectation(circuit(), [observable, "IZ"], wrt=[A, B])
    elsewhere = X + np.array([1, 2, 0, 0])
    np.testing.assert_allclose(f.reconstruct(X).gradient(elsewhere), f.gradient(elsewhere), atol=1e-12)
    with pytest.raises(qshift.QShiftError, match="coefficient holds 'field'"):
        qshift.Expectation(circuit(), observable).reconstruct(X)


@pytest.mark.parametrize("method", ["auto", "newton", "natural-gradient", "adam"])
def test_minimize_finds_a_geometry_with_its_state(method):
    built = QuantumCircuit(1)
    built.ry(A, 0)
    f = qshift.Expectation(built, {"Z": R**0.5, "I": R**2 / 4})  # Least at a = π and r = 1.
    result = qshift.minimize(f, [2.0, 1.8], method=method, max_steps=400)
    np.testing.assert_allclose(result.x, [np.pi, 1], atol=0.02)


@pytest.mark.parametrize("method", ["auto", "newton"])
@pytest.mark.parametrize(
    ("observable", "start", "least"),
    [
        ({"IZ": R**2, "II": 2 * R**2, "ZZ": 1.0}, 3000.0, -1.0),
        ({"IZ": R.exp(), "II": 2 * R.exp() - R}, 25.0, 1.0),
        ({"IZ": R**-6, "II": R**-12}, 0.3, -0.25),
    ],
)
def test_minimize_follows_coefficients_that_start_far_from_their_end(observable, start, least, method):
    result = qshift.minimize(qshift.Expectation(circuit(), observable), [2.0, 0.4, start], method, max_steps=300)
    assert result.success
    assert result.fun == pytest.approx(least, rel=1e-6)


def test_a_small_slope_by_a_coefficient_in_large_units_is_no_minimum():
    result = qshift.minimize(qshift.Expectation(circuit(), {"IZ": R, "II": 1e-7 * R**2}), [2.0, 0.4, 2e7], "auto")
    assert result.fun == pytest.approx(-2.5e6, rel=1e-6)


def test_a_state_for_the_metric_needs_only_the_circuits_parameters():
    f = qshift.Expectation(built := circuit(), {"IZ": R, "II": R**2}, estimator=StatevectorEstimator(), wrt=[R, A])
    state = qshift.VariationalState(built, wrt=A)
    assert qshift.minimize(f, [2.0, 0.1, 1.0], "natural-gradient", state=state).fun == pytest.approx(-0.25)


@pytest.mark.parametrize(
    ("observable", "message"),
    [
        ({"ZZ": 1j * FIELD}, "not Hermitian"),
        ({"ZZ": 1j * (FIELD.sin() - R.sin())}, "not Hermitian"),
        ({"ZZ": 1j * (FIELD - (FIELD**2) ** 0.5)}, "not Hermitian"),
        ({"ZZ": 1j * (FIELD - 5).log()}, "not Hermitian"),
        ({"ZZ": (1j * FIELD).exp()}, "cos and sin"),
        ({"ZZ": Parameter("a")}, "Two different parameters are named 'a'"),
        ({"Z": FIELD}, "acts on 1 qubits"),
    ],
)
def test_bad_coefficients_are_refused(observable, message):
    with pytest.raises(qshift.QShiftError, match=message):
        qshift.Expectation(circuit(), observable)


@pytest.mark.parametrize("shots", [None, 10])
def test_a_point_outside_a_coefficients_domain_is_refused_before_any_job(shots):
    for estimator in (None, spy := SpyEstimator()):
        f = qshift.Expectation(circuit(), {"ZZ": R.log()}, estimator=estimator)
        with pytest.raises(qshift.QShiftError, match="coefficient of the observable has no finite"):
            f.gradient([0.1, 0.2, -1.0], shots=shots)
    assert not spy.jobs


def test_rotosolve_refuses_a_parameter_in_a_coefficient():
    with pytest.raises(qshift.QShiftError, match="Fourier series"):
        qshift.minimize(qshift.Expectation(circuit(), {"ZZ": A.cos()}), X[:2], method="rotosolve")


def test_a_field_that_would_grow_for_ever_is_refused_before_any_job():
    observable, spy = {"IZ": 1.0, "ZI": FIELD}, SpySampler(qshift.LocalSampler(1))
    with pytest.raises(qshift.QShiftError, match=r"linear in 'field'.*wrt=circuit.parameters"):
        qshift.minimize(qshift.Expectation(circuit(), observable, sampler=spy), X[:3], "auto", max_shots=10_000)
    assert not spy.jobs
    fixed = qshift.minimize(qshift.Expectation(circuit(), observable, wrt=[A, B]), X[:3], "auto")
    assert fixed.fun == pytest.approx(-1 - X[2])
    bounds = [(None, None), (None, None), (-2, 2)]
    trained = qshift.minimize(qshift.Expectation(circuit(), observable), X[:3], "auto", bounds=bounds)
    assert trained.fun == pytest.approx(-3)
