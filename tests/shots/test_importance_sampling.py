"""Budgets that are too small for every circuit."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from qiskit.primitives import BackendEstimatorV2, StatevectorEstimator
from qiskit_aer import AerSimulator

import qshift
from examples.workloads import chain, maxcut, uccsd
from tests.helpers import SpyEstimator, Troubled, assert_scatter

H2, X = uccsd("h2")[:2], np.array([0.3, -0.4, 0.5])


def assert_unbiased(samples, truth):
    assert (np.abs(samples.mean(axis=0) - truth) <= 4.5 * samples.std(axis=0) / np.sqrt(len(samples)) + 1e-12).all()


@settings(max_examples=12)
@given(st.integers(2, 119), st.integers(0, 2), st.integers(1, 3))
def test_a_draw_is_one_job_within_the_budget(total, order, points):
    f = qshift.Expectation(*H2, estimator=(spy := SpyEstimator()), jobs=qshift.JobOptions(job_overhead=1))
    found = f.derivative(np.tile(X, (points, 1)), order, shots=qshift.ShotBudget(total))
    assert total / 2 - 2 <= found.cost.shots == spy.shots <= total
    assert found.cost.jobs == len(spy.jobs) == 1
    assert found.cost.evaluations <= spy.evaluations
    assert found.std_error.all()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("workload", "order", "total", "primitive"),
    [
        (H2, 1, 100, {"estimator": qshift.LocalEstimator}),
        (maxcut(6, 2), 1, 60, {"sampler": qshift.LocalSampler}),
    ],
)
def test_a_draw_has_no_bias_and_an_honest_error(workload, order, total, primitive):
    f, count = qshift.Expectation(*workload, **{role: make(0) for role, make in primitive.items()}), 200
    x = np.linspace(0.3, 0.9, len(f.parameters))
    found = [f.derivative(x, order, shots=qshift.ShotBudget(total)) for _ in range(count)]
    values, errors = np.array(found), np.array([each.std_error for each in found])
    truth = f.derivative(x, order).value
    assert "at most" in repr(f.plan(order, shots=qshift.ShotBudget(total)))
    assert_unbiased(values, truth)
    assert 0.8 < np.sum(errors**2) / np.sum((values - truth) ** 2) < 1.8
    assert np.mean(np.abs(values - truth) < 1.96 * errors) > 0.9
    assert_scatter(values, qshift.statistics.predict(f, x, order, shots=qshift.ShotBudget(total)).variance)


def test_an_entry_that_was_not_drawn_is_not_called_exact():
    f, x = qshift.Expectation(chain(4, 1)[0], "ZZZZ", estimator=qshift.LocalEstimator(0)), np.linspace(0.1, 1, 16)
    found, truth = f.gradient(x, shots=qshift.ShotBudget(8)), f.gradient(x).value
    assert found.cost == qshift.Cost(4, 8, 1)
    assert (np.abs(found.value - truth) <= 2 * found.std_error + 1e-12).all()
    assert_allclose(np.diag(found.covariance()), found.std_error**2)


def test_a_distribution_is_drawn_without_bias():
    psi, x = qshift.VariationalState(chain(2, 1)[0], sampler=qshift.LocalSampler(0)), np.linspace(0.3, 1, 8)
    found = psi.probabilities(np.tile(x, (1000, 1)), 1, shots=qshift.ShotBudget(12_000))
    assert_unbiased(found.value, psi.probabilities(x, 1).value)


@pytest.mark.parametrize(
    "make",
    [
        lambda: BackendEstimatorV2(backend=AerSimulator(), options={"seed_simulator": 1}),
        lambda: StatevectorEstimator(seed=np.random.default_rng(0)),
    ],
)
def test_other_estimators_take_a_draw(make):
    found = qshift.Expectation(*H2, estimator=make()).gradient(X, shots=qshift.ShotBudget(50))
    assert 30 <= found.cost.shots <= 50
    assert (np.abs(found.value - qshift.Expectation(*H2).gradient(X).value) < 5 * found.std_error).all()


def drawn_circuits(spy):
    return [[(pub.parameter_values.as_array().tolist(), pub.observables.tolist()) for pub in job] for job in spy.jobs]


def test_draws_differ_between_calls_and_follow_the_seed():
    spies = [SpyEstimator(qshift.LocalEstimator(seed)) for seed in (1, 1, 2)]
    for spy in spies:
        f = qshift.Expectation(*H2, estimator=spy)
        for _ in range(2):
            f.gradient(X, shots=qshift.ShotBudget(40))
    same, again, other = map(drawn_circuits, spies)
    assert same == again != other
    assert same[0] != same[1]


@pytest.mark.filterwarnings("ignore:.*already used")
def test_draws_replay_from_a_journal(tmp_path):
    def program():
        jobs = qshift.JobOptions(journal=tmp_path / "journal")
        f = qshift.Expectation(*H2, estimator=(spy := SpyEstimator()), jobs=jobs)
        return [f.gradient(X, shots=qshift.ShotBudget(40)).value.tolist() for _ in range(3)], len(spy.jobs)

    (first, sent), (second, sent_again) = program(), program()
    assert (second, sent, sent_again) == (first, 3, 0)


def test_a_call_that_broke_off_makes_the_same_draw_again():
    spy = SpyEstimator(fault=lambda number, job: Troubled(job, KeyboardInterrupt()) if number == 0 else job)
    f = qshift.Expectation(*H2, estimator=spy)
    with pytest.raises(KeyboardInterrupt):
        f.gradient(X, shots=qshift.ShotBudget(40))
    f.gradient(X, shots=qshift.ShotBudget(40))
    assert len(spy.jobs) == 1


def test_a_plan_states_the_ceiling_and_has_no_pubs():
    plan = qshift.Expectation(*H2).plan(shots=qshift.ShotBudget(10))
    assert repr(plan).startswith("Plan(order 1, at most, 5 evaluations, 10 shots, 1 job")
    with pytest.raises(qshift.QShiftError, match="minimum is 120"):
        plan.pubs(X)
    with pytest.raises(qshift.QShiftError, match="minimum is 2"):
        qshift.Expectation(*H2).gradient(X, shots=qshift.ShotBudget(1))
