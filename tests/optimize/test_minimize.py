import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose
from qiskit.circuit import Parameter, ParameterVector, QuantumCircuit
from qiskit.primitives import StatevectorEstimator

import qshift
from examples import reference
from examples.workloads import PAPER_MINIMUM, PAPER_POINT, PAPER_START, molecule, paper, paper_derivative
from tests.helpers import SpyEstimator, Troubled, one_rotation

METHODS = ["gradient-descent", "newton", "diagonal-newton", "natural-gradient"]


def trained(estimator=None, **options):
    circuit, observable = paper()
    return qshift.Expectation(circuit, observable, estimator=estimator, wrt=circuit.parameters[:2], **options)


@pytest.mark.parametrize(("index", "evaluations"), [(0, 4), (1, 9), (2, 5)])
@pytest.mark.parametrize(
    ("rate", "kind", "epsilon", "steps"), [(0.4, "shift", 1, (18, 14, 18)), (0.15, "clip", 0.2, (46, 17, 19))]
)
def test_the_papers_runs(rate, kind, epsilon, steps, index, evaluations):
    spy, options = SpyEstimator(), {"learning_rate": rate, "regularization": kind, "epsilon": epsilon}
    result = qshift.minimize(trained(spy), PAPER_START, METHODS[index], max_steps=50, tol=0, **options)
    assert np.argmax(trained()(result.history.points) < PAPER_MINIMUM + 0.01) == steps[index]
    assert result.history.evaluations.tolist() == [
        *range(evaluations, 51 * evaluations, evaluations),
        50 * evaluations + 1,
    ]
    assert (result.nit, result.nfev, result.status, result.success) == (50, spy.evaluations, 1, False)
    final = qshift.minimize(trained(), PAPER_START, METHODS[index], **options)
    assert_allclose(final.x, [0, np.pi, *PAPER_START[2:]], atol=1e-5)
    assert (final.fun, final.success) == (pytest.approx(-0.874016, abs=1e-6), True)
    assert len(final.history.values) == final.nit + 1


@pytest.mark.parametrize("method", METHODS[1:])
@pytest.mark.parametrize(
    ("kind", "regularize"),
    [
        ("shift", lambda a: a + 0.7 * np.eye(5)),
        ("clip", lambda a: (e := np.linalg.eigh(a))[1] * np.maximum(e[0], 0.7) @ e[1].T),
        ("max-eigenvalue", lambda a: np.linalg.eigvalsh(a)[-1] * np.eye(5)),
        (lambda a: a @ a + np.eye(5), lambda a: a @ a + np.eye(5)),
    ],
)
def test_one_step_is_the_papers_update(method, kind, regularize):
    hessian = paper_derivative(PAPER_POINT, 2)
    matrix = {"newton": hessian, "diagonal-newton": np.diag(np.diag(hessian)), "natural-gradient": np.eye(5) / 4}[
        method
    ]
    result = qshift.minimize(
        qshift.Expectation(*paper()),
        PAPER_POINT,
        method,
        learning_rate=0.3,
        regularization=kind,
        epsilon=0.7,
        max_steps=1,
    )
    assert_allclose(result.x, PAPER_POINT - 0.3 * np.linalg.solve(regularize(matrix), paper_derivative(PAPER_POINT, 1)))


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("shots", "within"), [(None, 1e-9), (1000, 0.01), ("adaptive", 0.01)])
def test_defaults_work_from_random_starts_and_from_a_maximum(method, shots, within):
    exact = qshift.Expectation(*paper())
    for seed in range(5):
        start = np.random.default_rng(seed).uniform(-np.pi, np.pi, 5) * (seed > 0)
        result = qshift.minimize(
            qshift.Expectation(*paper(), estimator=qshift.LocalEstimator(seed)), start, method, shots=shots
        )
        assert result.success
        assert exact(result.x) < -1 + within
        assert abs(result.fun - exact(result.x)) <= 5 * result.fun_error + 1e-12


@pytest.mark.parametrize(
    ("name", "spread", "options"),
    [
        *(("h2", 2, {"method": method, "shots": shots}) for method in METHODS for shots in (None, 1000, "adaptive")),
        *(("lih", 0, {"method": method}) for method in METHODS),
        ("lih", 2, {}),
    ],
)
def test_chemical_accuracy(name, spread, options):
    circuit, hamiltonian, ground = molecule(name)
    f = qshift.Expectation(circuit, hamiltonian, estimator=qshift.LocalEstimator(1))
    result = qshift.minimize(f, np.random.default_rng(0).uniform(-spread, spread, circuit.num_parameters), **options)
    assert -1e-9 <= reference.energy(circuit, hamiltonian, result.x) - ground < 1.6e-3


@pytest.mark.parametrize("method", METHODS[1:])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"learning_rate": 0.2},
        {"learning_rate": 0.2, "regularization": "max-eigenvalue"},
        {"learning_rate": 1, "regularization": "shift", "epsilon": 0},
    ],
)
@pytest.mark.parametrize("shots", [None, 20])
def test_a_singular_curvature_gives_no_wild_step(method, options, shots):
    circuit = QuantumCircuit(1)
    circuit.rz(Parameter("a"), 0)
    circuit.ry(Parameter("b"), 0)
    circuit.ry(Parameter("c"), 0)
    f = qshift.Expectation(circuit, "Z", estimator=qshift.LocalEstimator(0))
    points = qshift.minimize(f, [0.1, np.pi / 2 - 1e-7, 0], method, shots=shots, max_steps=20, **options).history.points
    assert np.abs(np.diff(points, axis=0)).max() <= np.pi


def test_a_shift_that_cancels_the_curvature():
    f = qshift.Expectation(one_rotation(), "Z")
    for start in (0.0, 1e-3):
        assert (
            abs(qshift.minimize(f, [start], learning_rate=0.4, regularization="shift", epsilon=1, max_steps=1).x) <= 3.2
        )


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("slope", "size"), [(1e-7, 1e4), (300.0, 1e-6)])
def test_defaults_follow_the_scale_of_the_problem(method, slope, size):
    f = qshift.Expectation(one_rotation(lambda t: slope * t), {"Z": size})
    assert qshift.minimize(f, [1 / slope], method).fun == pytest.approx(-size, rel=1e-5)


def test_schedules_of_shots():
    for schedule in ([10, 20, 40], lambda step: min(40, 10 * 2**step)):
        result = qshift.minimize(
            trained(), PAPER_START, "gradient-descent", learning_rate=0.4, shots=schedule, max_steps=4
        )
        assert np.diff(result.history.shots, prepend=0).tolist() == [40, 80, 160, 160, 40]


def test_adaptive_shots_grow_as_the_gradient_sinks():
    result = qshift.minimize(trained(qshift.LocalEstimator(0)), PAPER_START, "diagonal-newton", shots="adaptive")
    each = np.diff(result.history.shots, prepend=0)[:-1] / 5  # The last row also pays for the second look.
    assert each[0] == 4
    assert 4096 / 1.3**2 <= each[-1] <= 4096
    assert (np.diff(each) >= 0).all()
    assert "error bars" in result.message
    precise = qshift.minimize(trained(qshift.LocalEstimator(0)), PAPER_START, shots="adaptive", tol=2e-3)
    assert "below the tolerance 0.002" in precise.message
    assert np.abs(trained().gradient(precise.x).value).max() < 6e-3


@pytest.mark.filterwarnings("ignore:TargetError")
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    "options",
    [
        {"shots": qshift.ShotBudget(6000)},
        {"shots": 100, "max_shots": 6000},
        {"shots": [qshift.ShotBudget(700)], "max_shots": 6000},
        {"shots": qshift.TargetError(0.05), "max_shots": 6000},
    ],
)
def test_a_total_budget_is_never_exceeded(method, options):
    result = qshift.minimize(trained(qshift.LocalEstimator(0)), PAPER_START, method, tol=0, **options)
    assert 3000 < result.cost.shots == result.history.shots[-1] <= 6000
    assert (result.status, "budget" in result.message, np.isfinite(result.fun)) == (2, True, True)


def test_a_callback_sees_each_step_and_can_stop():
    seen = []
    result = qshift.minimize(trained(), PAPER_START, callback=lambda so_far: seen.append(so_far) or so_far.nit == 3)
    assert ([r.nit for r in seen], result.status, "callback" in result.message) == ([1, 2, 3], 3, True)
    assert_allclose([r.fun for r in seen], trained()([r.x for r in seen]))


def test_values_are_tracked_only_when_asked():
    options = {"method": "gradient-descent", "learning_rate": 0.4, "max_steps": 3}
    assert np.isnan(qshift.minimize(trained(), PAPER_START, **options).history.values[:3]).all()
    history = qshift.minimize(trained(), PAPER_START, track_values=True, **options).history
    assert_allclose(history.values, trained()(history.points))
    assert history.evaluations.tolist() == [5, 10, 15, 16]


def test_an_interrupt_or_a_failure_leaves_the_progress():
    whole = qshift.minimize(trained(), PAPER_START).history.points

    def breaking(error):
        return trained(SpyEstimator(fault=lambda number, job: Troubled(job, error) if number >= 3 else job))

    interrupted = qshift.minimize(breaking(KeyboardInterrupt()), PAPER_START)
    with pytest.raises(qshift.JobError) as caught:
        qshift.minimize(breaking(RuntimeError("down")), PAPER_START)
    for result, status in ((interrupted, 4), (caught.value.result, 5)):
        assert (result.status, result.success) == (status, False)
        assert_allclose(result.history.points, whole[:3])
        assert result.fun == pytest.approx(trained()(result.x))


def test_progress_shows_when_asked_and_not_when_piped(capsys):
    qshift.minimize(trained(), PAPER_START)
    assert capsys.readouterr() == ("", "")
    qshift.minimize(trained(jobs=qshift.JobOptions(progress=True)), PAPER_START, max_steps=2)
    assert "2/2" in capsys.readouterr().err


def regression(estimator=None):
    circuit, weights, data = QuantumCircuit(1), ParameterVector("w", 2), np.linspace(-1, 1, 7)
    circuit.ry(weights[0] * Parameter("x") + weights[1], 0)
    targets = np.stack([np.cos(1.3 * data + 0.4), np.sin(1.3 * data + 0.4)], axis=1)
    f = qshift.Expectation(circuit, ["Z", "X"], wrt=weights, estimator=estimator)
    return f, {"x": data, "w": [0.9, 0.1]}, lambda y: np.sum((y - targets) ** 2)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("shots", "within"), [(None, 1e-4), (2000, 0.03)])
def test_least_squares_over_a_batch(method, shots, within):
    f, start, loss = regression(qshift.LocalEstimator(0))
    result = qshift.minimize(f, start, method, loss=loss, shots=shots)
    assert result.x.shape == (7, 3)
    assert_allclose(result.x[0, :2], [1.3, 0.4], atol=within)


@pytest.mark.parametrize(
    ("loss", "least"), [(lambda y: np.exp(15 * y) + (y + 0.5) ** 2, 5.5e-4), (lambda y: np.sqrt((1 - y) / 2), 1e-3)]
)
def test_a_loss_that_is_steep_or_ends_at_its_minimum(loss, least):
    assert qshift.minimize(qshift.Expectation(one_rotation(), "Z"), [0.1], loss=loss).fun < least


def test_a_fine_tolerance_does_not_spend_without_end():
    result = qshift.minimize(trained(qshift.LocalEstimator(0)), PAPER_START, shots="adaptive", tol=1e-7)
    assert (result.status, result.cost.shots <= 10**8) == (2, True)


def test_the_chain_rule_through_a_loss_to_second_order():
    f, start, squares = regression()

    def loss(y):
        return np.log(1 + squares(y)) + y[0, 0] * y[3, 1] ** 3

    def whole(w):
        angles = w[0] * start["x"] + w[1]
        return loss(np.stack([np.cos(angles), np.sin(angles)], axis=1))

    w, seen = np.array(start["w"]), []
    result = qshift.minimize(
        f, start, loss=loss, learning_rate=1, regularization=lambda a: seen.append(a) or np.eye(2), max_steps=1
    )
    assert_allclose(seen[0], reference.hessian(whole, w), atol=1e-5)
    assert_allclose(result.x[0, :2], w - reference.jacobian(whole, w), atol=1e-7)


@pytest.mark.parametrize(
    ("match", "options"),
    [
        ("method must be", {"method": "nelder-mead"}),
        ("regularization must be", {"regularization": "ridge"}),
        ("learning_rate", {"learning_rate": -1}),
        ("'adaptive'", {"shots": "auto"}),
        ("state=", {"method": "natural-gradient"}),
        ("differ in their wrt", {"method": "natural-gradient", "state": qshift.VariationalState(paper()[0])}),
        ("belong to", {"approximation": "diagonal"}),
        ("minimum, for one step, is 1000", {"shots": 100, "max_shots": 999}),
        ("too small", {"shots": 100, "max_shots": 10, "max_steps": 0}),
        ("loss=", {"x0": [PAPER_START] * 2}),
        ("trained", {"x0": [PAPER_START, PAPER_POINT], "loss": np.sum}),
    ],
)
def test_bad_input_is_refused_before_any_job(match, options):
    spy = SpyEstimator(StatevectorEstimator())
    with pytest.raises(qshift.QShiftError, match=match):
        qshift.minimize(trained(spy), **{"x0": PAPER_START, **options})
    assert not spy.jobs


@pytest.mark.parametrize(
    "method", ["trust-exact", "trust-constr", "Newton-CG", "trust-krylov", "BFGS", "L-BFGS-B", "SLSQP", "TNC"]
)
def test_scipy_takes_the_methods_as_they_are(method):
    f = qshift.Expectation(*paper())
    second = {"hess": f.hessian} if method.startswith(("trust", "Newton")) else {}
    assert scipy.optimize.minimize(f, PAPER_POINT, jac=f.gradient, method=method, **second).fun == pytest.approx(
        -1, abs=1e-6
    )
