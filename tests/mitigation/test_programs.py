"""Mitigation within optimizers, frameworks and journals."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from qiskit.circuit.library import real_amplitudes

import qshift
from tests.helpers import SpyEstimator
from tests.mitigation.devices import CIRCUIT, OBSERVABLE, X, even_noise, ideal, mitigated

SMALL = {"circuit": real_amplitudes(2, reps=1), "observable": {"ZI": 1.0, "IX": 1.0, "XX": 0.8}}
START, UNEVEN = [0.3, -0.5, 2.0, -0.9], even_noise(0.05, (0.01, 0.2))
METHODS = ["auto", "newton", "diagonal-newton", "natural-gradient", "gradient-descent", "adam", "rotosolve"]


def test_calibrated_steps_find_the_ideal_minimum():
    f, truth = mitigated(model=UNEVEN, **SMALL), qshift.minimize(ideal(**SMALL), START, "auto").fun
    result = qshift.minimize(f, START, "auto")
    assert result.success
    assert result.fun == pytest.approx(truth, abs=1e-8)
    noisy = ideal(**SMALL, estimator=qshift.LocalEstimator(noise_model=UNEVEN))
    assert ideal(**SMALL)(qshift.minimize(noisy, START, "auto").x) > truth + 1e-5


@pytest.mark.parametrize("shots", [None, 1000])
def test_steps_that_cannot_gain_are_not_calibrated_but_the_final_value_is(shots):
    f = mitigated(circuit=SMALL["circuit"], observable="ZZ")
    result = qshift.minimize(f, START, "gradient-descent", shots=shots, max_steps=30)
    assert abs(result.fun + 1) < 4 * result.fun_error + 0.01
    assert result.history.values[-2] > -0.9
    assert result.cost.evaluations < result.nit * f.plan().evaluations


@pytest.mark.slow
@pytest.mark.parametrize("shots", [300, qshift.ShotBudget(5000), qshift.ShotBudget(300_000), qshift.TargetError(0.05)])
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.filterwarnings("ignore:The calibration has too few shots")
def test_every_method_ends_on_a_calibrated_value(method, shots):
    result = qshift.minimize(mitigated(model=UNEVEN, **SMALL), START, method, shots=shots, max_steps=5)
    assert abs(result.fun - ideal(**SMALL)(result.x)) < 4 * result.fun_error
    assert result.cost.shots <= getattr(shots, "total", np.inf)


@pytest.mark.parametrize("loss_gradient", [None, lambda values: 2 * (values - [0.5, -0.4])])
def test_a_loss_reads_corrected_values(loss_gradient):
    options = {"circuit": SMALL["circuit"], "observable": ["ZI", "XX"]}

    def loss(values):
        return ((values - [0.5, -0.4]) ** 2).sum()

    result = qshift.minimize(mitigated(model=UNEVEN, **options), START, "auto", loss=loss, loss_gradient=loss_gradient)
    np.testing.assert_allclose(ideal(**options)(result.x), [0.5, -0.4], atol=1e-5)


@pytest.mark.slow
def test_jax_differentiates_the_corrected_function():
    jax = pytest.importorskip("jax")
    from qshift.interop.jax import as_function

    def slopes(f):
        def loss(x):
            return (as_function(f)(x) ** 2).sum()

        return jax.jvp(jax.grad(loss), (X,), (np.ones(len(X)),))

    np.testing.assert_allclose(*(slopes(f(observable=[OBSERVABLE, "XY"])) for f in (mitigated, ideal)), atol=1e-4)


def on_journal(path, mitigation="clifford", fault=None, **limits):
    spy = SpyEstimator(qshift.LocalEstimator(noise_model=even_noise()), fault)
    jobs = qshift.JobOptions(journal=path, **limits)
    return spy, qshift.Expectation(CIRCUIT, OBSERVABLE, estimator=spy, jobs=jobs, mitigation=mitigation)


@pytest.mark.parametrize("format_", [1, 2, 3])
def test_a_journal_replays_both_estimates_and_tells_the_option_apart(path, format_):
    if format_ < 3:
        shutil.copy(Path(__file__).parents[1] / "data" / f"journal-v{format_}.sqlite", path)
    with pytest.warns(qshift.QShiftWarning) if format_ < 3 else np.errstate():
        first = on_journal(path)[1].gradient(X, shots=qshift.ShotBudget(50_000))
    spy, f = on_journal(path)
    with pytest.warns(qshift.QShiftWarning, match="already"):
        again = f.gradient(X, shots=qshift.ShotBudget(50_000))
    assert not spy.jobs
    for new, old in ((again, first), (again.unmitigated, first.unmitigated)):
        np.testing.assert_array_equal(new.value, old.value)
        np.testing.assert_allclose(new.covariance(), old.covariance())
    if format_ == 3:
        spy, plain = on_journal(path, None)
        assert plain.gradient(X, shots=qshift.ShotBudget(50_000)).unmitigated is None
        assert spy.jobs


@pytest.mark.filterwarnings("ignore:.*already")
def test_a_stopped_request_finds_its_jobs(path):
    def fault(number, job):
        if number == 2:
            raise KeyboardInterrupt
        return job

    spy, f = on_journal(path, fault=fault, max_evaluations=10)
    with pytest.raises(KeyboardInterrupt):
        f.gradient(X, shots=100)
    spy, f = on_journal(path, max_evaluations=10)
    jobs = f.gradient(X + 1e-10, shots=100).cost.jobs
    assert len(spy.jobs) == jobs - 2


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*already")
def test_a_run_replays_and_goes_on(path):
    def run(steps):
        spy, f = on_journal(path)
        return qshift.minimize(f, X, "gradient-descent", shots=qshift.TargetError(0.05), max_steps=steps), len(spy.jobs)

    (first, sent), (again, none), (longer, more) = run(3), run(3), run(4)
    assert (again.fun, none) == (first.fun, 0)
    assert 0 < more < sent
    np.testing.assert_array_equal(longer.history.values[:3], first.history.values[:3])
