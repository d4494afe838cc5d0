"""Format 3: a run of ``minimize`` replays under any rounding and any later method, and goes on from its last step."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import qshift
from examples.workloads import brickwork, chain, maxcut
from tests.helpers import SpyEstimator, SpySampler, Troubled
from tests.journal.test_journal import sql

pytestmark = pytest.mark.filterwarnings("ignore:The journal .* replays samples")
RUNS = {
    "newton": (chain(2, 1), {"shots": 200}),
    "exact newton": (chain(2, 1), {}),
    "krylov": (brickwork(3, 5), {}),
    "descent": (chain(2, 1), {"method": "gradient-descent", "shots": "adaptive"}),
    "target": (chain(2, 1), {"method": "diagonal-newton", "shots": qshift.TargetError(0.1), "max_shots": 10**6}),
    "natural": (chain(2, 1), {"method": "natural-gradient", "shots": "adaptive"}),
    "secants": (chain(2, 1), {"method": "auto", "max_shots": 10**5}),
    "gaussian process": (maxcut(4), {"method": "auto", "max_shots": 10**5}),
    "l-bfgs": (chain(2, 1), {"method": "auto"}),
    "adam": (chain(2, 1), {"method": "adam", "shots": lambda step: 50 + step}),
    "rotosolve": (maxcut(4), {"method": "rotosolve", "shots": 100}),
}


def run(path, name, rounding=1.0, fault=None, cut=None, **more):
    """The result, and the jobs that were sent for it."""
    (circuit, observable), options = RUNS[name]
    jobs = qshift.JobOptions(journal=path, max_evaluations=cut)
    estimator, sampler = SpyEstimator(qshift.LocalEstimator(1), fault), SpySampler(qshift.LocalSampler(2))
    f = qshift.Expectation(circuit, observable, estimator=estimator, jobs=jobs)
    if name == "natural":
        more["state"] = qshift.VariationalState(circuit, sampler=sampler, jobs=jobs)
    start = rounding * np.linspace(0.3, 1.1, circuit.num_parameters)
    return qshift.minimize(f, start, **{"max_steps": 4, **options, **more}), len(estimator.jobs) + len(sampler.jobs)


def summary(result):
    history = result.history
    arrays = (result.x, result.jac, history.points, history.values, history.errors, history.shots, history.jobs)
    return [array.tobytes() for array in arrays], result.fun, result.nit, result.cost, result.status, result.message


@pytest.fixture
def later_release(monkeypatch):
    """Changes a default of the planner, and constants of every optimizer."""

    def upgrade():
        monkeypatch.setattr("qshift._pipeline.setup.Setup.is_literal", True)
        for name, value in {
            "pacing._FIRST_SHOTS": 6,
            "pacing._SPENT_SHARE": 0.3,
            "methods.trust_region._FIRST_RADIUS": 0.2,
            "methods.quasi_newton._STIFFNESS": 3.0,
            "methods.gaussian_process._REACH": 0.5,
            "methods.lbfgs._FIRST_TURN": 0.3,
            "methods.adam._FIRST_TURN": 0.05,
            "methods.fourier_series._GRID": 7,
        }.items():
            monkeypatch.setattr(f"qshift._optimize.{name}", value)

    return upgrade


@pytest.mark.parametrize("name", RUNS)
def test_a_run_replays_under_other_rounding_another_cut_and_a_later_release(path, name, later_release):
    seen, seen_again = [], []
    first, _ = run(path, name, callback=lambda result: seen.append(summary(result)[0]))
    before = path.read_bytes()
    later_release()
    second, sent = run(path, name, 1 + 1e-14, cut=3, callback=lambda result: seen_again.append(summary(result)[0]))
    assert (sent, summary(second), seen_again, len(seen), path.read_bytes()) == (0, summary(first), seen, 4, before)


@pytest.mark.slow
@pytest.mark.parametrize("name", RUNS)
def test_a_later_release_returns_the_history_and_goes_on_from_its_end(path, name, later_release):
    first, _ = run(path, name)
    later_release()
    longer, sent = run(path, name, max_steps=7)
    assert_allclose(longer.history.points[:4], first.history.points[:4], atol=0)
    assert (longer.nit, len(longer.history.values), sent) == (7, 8, longer.cost.jobs - first.cost.jobs)
    assert any(np.allclose(longer.history.points[4], x, atol=1e-7) for x in (first.x, first.history.points[4]))
    again, sent = run(path, name, max_steps=7)
    assert (summary(again), sent) == (summary(longer), 0)


@pytest.mark.parametrize("name", RUNS)
def test_a_stopped_run_goes_on_as_if_it_had_never_stopped(tmp_path, name):
    whole, _ = run(tmp_path / "whole", name)
    number = 2 * whole.cost.jobs // 5
    stopped, _ = run(
        tmp_path / "parts", name, fault=lambda k, job: Troubled(job, *[KeyboardInterrupt()] * (k == number))
    )
    ((stored,),) = sql(tmp_path / "parts", "SELECT count(result) FROM jobs")
    resumed, sent = run(tmp_path / "parts", name)
    assert (stopped.status, sent, summary(resumed)) == (4, whole.cost.jobs - stored, summary(whole))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["newton", "natural", "secants", "gaussian process", "adam", "rotosolve"])
def test_a_stopped_run_loses_no_job_to_other_rounding(path, name, monkeypatch):
    run(path, name, fault=lambda k, job: Troubled(job, *[KeyboardInterrupt()] * (k == 7)), cut=4, max_steps=6)
    ((stored,),) = sql(path, "SELECT count(result) FROM jobs")
    monkeypatch.setattr("qshift._optimize.measurement.Box.clip", lambda self, position: position * (1 + 1e-13))
    resumed, sent = run(path, name, 1 + 1e-14, cut=4, max_steps=6)
    assert sent == resumed.cost.jobs - stored


@pytest.mark.slow
@pytest.mark.parametrize("name", RUNS)
def test_more_steps_pay_only_for_the_rest_and_each_length_still_replays(path, name):
    short, _ = run(path, name, max_steps=2)
    long, sent = run(path, name, 1 + 1e-14)
    assert (long.nit, sent) == (4, long.cost.jobs - short.cost.jobs)
    assert_allclose(long.history.points[:3], short.history.points, atol=1e-9)
    between, sent = run(path, name, max_steps=3)
    assert (between.history.points[:3].tolist(), between.nit) == (long.history.points[:3].tolist(), 3)
    assert sent <= between.cost.jobs - between.history.jobs[2]  # Only its final value.
    for steps, earlier in ((2, short), (4, long), (3, between)):
        again, sent = run(path, name, max_steps=steps)
        assert (summary(again), sent) == (summary(earlier), 0)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["secants", "gaussian process", "descent", "target"])
@pytest.mark.filterwarnings("ignore:TargetError.*more than its cap")
def test_a_larger_budget_pays_only_for_the_rest(path, name):
    earlier = None
    for budget in (10_000, 10_010, 30_000):
        result, sent = run(path, name, max_shots=budget, max_steps=1000, tol=0)
        assert (result.status, result.cost.shots <= budget) == (2, True)
        if earlier:
            kept = len(earlier.history.values) - 1
            assert result.history.values[:kept].tobytes() == earlier.history.values[:kept].tobytes()
            assert sent == result.cost.jobs - earlier.cost.jobs
        earlier = result
    assert result.cost.shots > 20_000


def test_a_run_that_has_converged_is_not_taken_further(path, later_release):
    first, _ = run(path, "exact newton", max_steps=50)
    later_release()
    second, sent = run(path, "exact newton", max_steps=500)
    assert (first.success, summary(second), sent) == (True, summary(first), 0)


def test_a_callback_stops_a_replay_and_without_it_the_run_goes_on(path):
    first, _ = run(path, "secants", callback=lambda result: result.nit == 2)
    second, sent = run(path, "secants", callback=lambda result: result.nit == 2)
    assert (first.status, summary(second), sent) == (3, summary(first), 0)
    longer, sent = run(path, "secants")
    assert (longer.nit, sent) == (4, longer.cost.jobs - first.cost.jobs)
    assert run(path, "secants", callback=lambda result: True)[0].nit == 1


def test_repeated_runs_and_the_requests_after_them_stay_independent(path):
    def program():
        f = qshift.Expectation(*maxcut(4), estimator=(spy := SpyEstimator()), jobs=qshift.JobOptions(journal=path))
        results = [qshift.minimize(f, [0.2, 0.4], shots=10**7, max_steps=1) for _ in range(2)]
        return [*(result.fun for result in results), f(results[0].x, shots=10**7)], len(spy.jobs)

    (paid, _), (replayed, sent) = program(), program()
    assert (len(set(paid)), replayed, sent) == (3, paid, 0)


@pytest.mark.parametrize(
    "change",
    [
        *({"learning_rate": 0.2}, {"method": "diagonal-newton"}, {"regularization": "shift"}, {"epsilon": 0.4}),
        *({"bounds": [(0.4, 1.0)] * 8}, {"tol": 10.0}, {"rule": qshift.CentralDifference(0.3)}),
        *(
            {"regularization": lambda a: 2 * np.eye(8)},
            {"loss": lambda y: (y - 1) ** 2},
            {"loss_gradient": lambda y: y},
        ),
    ],
    ids=lambda change: next(iter(change)),
)
@pytest.mark.filterwarnings("ignore:loss_gradient does not match")
def test_no_run_answers_for_one_with_other_options_or_functions(path, change):
    base = {"learning_rate": 0.1, "loss": lambda y: y**2, "loss_gradient": lambda y: 2 * y}
    base["regularization"] = "clip" if "epsilon" in change else lambda a: np.eye(8) + a @ a
    first, _ = run(path, "exact newton", **base)
    (found, _), (expected, _) = (run(each, "exact newton", **base | change) for each in (path, None))
    assert_allclose(found.history.points, expected.history.points, atol=1e-12)
    assert_allclose(found.history.values, expected.history.values, atol=1e-12)
    assert summary(found) != summary(first)
    assert run(path, "exact newton", **base)[1] == 0


def test_a_label_that_changes_is_noticed_at_the_first_batch_that_holds_it(path):
    def train(labels, journal):
        circuit, observable = chain(2, 1)
        spy, jobs = SpyEstimator(), qshift.JobOptions(journal=journal)
        f = qshift.Expectation(circuit, observable, estimator=spy, wrt=circuit.parameters[1:], jobs=jobs)
        rows, loss = [[datum, *[0.5] * 7] for datum in range(6)], lambda y, rows: ((y - labels[rows]) ** 2).sum()
        return qshift.minimize(f, rows, "adam", loss=loss, batch_size=2, max_steps=5).history, len(spy.jobs)

    _, whole = train(np.zeros(6), path)
    (found, sent), (expected, _) = (train(np.eye(6)[1], journal) for journal in (path, None))
    assert_allclose(found.points, expected.points, atol=1e-12)
    assert 0 < sent < whole


def test_a_torn_step_is_taken_again_from_its_stored_requests(path):
    first, _ = run(path, "secants")
    sql(path, "UPDATE steps SET record = substr(record, 1, 50) WHERE rowid = 3")
    with pytest.warns(qshift.QShiftWarning, match="checksum"):
        second, sent = run(path, "secants")
    assert (summary(second), sent, run(path, "secants")[1]) == (summary(first), 0, 0)
