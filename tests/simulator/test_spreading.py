"""The terms of a wide circuit on an executor."""

import multiprocessing
import threading
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest
from qiskit_aer.noise import depolarizing_error

import qshift
from benchmarks.wide_workloads import dense_maxcut, heisenberg
from examples.workloads import brickwork, maxcut
from qshift._common.progress import WorkBar
from qshift._simulator import threads
from tests.simulator.noisy_reference import model_of

WORK = {
    "one layer": lambda: (*dense_maxcut(36, 0.4), None),
    "chain": lambda: (*heisenberg(32, 1), None),
    "noisy": lambda: (*maxcut(16, 2), qshift.LocalEstimator(noise_model=model_of(rzz=depolarizing_error(0.02, 2)))),
}


class Watched(ThreadPoolExecutor):
    """Keeps its futures, and calls a function before each task."""

    def __init__(self, before=lambda: None):
        super().__init__(1)
        self.before, self.futures = before, []

    def submit(self, function, *arguments):
        self.futures.append(super().submit(lambda: self.before() or function(*arguments)))
        return self.futures[-1]


def on(executor, name="one layer", **options):
    circuit, observable, estimator = WORK[name]()
    jobs = qshift.JobOptions(executor=executor, **options)
    f = qshift.Expectation(circuit, [observable, observable[:3]], estimator=estimator, jobs=jobs)
    return f, np.random.default_rng(0).uniform(-0.3, 0.3, (2, circuit.num_parameters))


def derivatives(executor, name):
    f, x = on(executor, name)
    return [f(x), f.gradient(x).value, f.hessian_product(x, x).value, *([f.hessian(x).value] if x.size < 10 else [])]


def assert_agrees(executor, name):
    for found, expected in zip(derivatives(executor, name), derivatives(None, name), strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-10)


@pytest.mark.parametrize("name", WORK)
def test_an_executor_gets_the_terms_and_no_shifted_circuits(monkeypatch, name):
    monkeypatch.delattr(qshift.LocalEstimator, "run")
    with Watched() as pool:
        assert_agrees(pool, name)
    assert len(pool.futures) >= 10


def test_narrow_cones_still_go_as_pubs():
    circuit, observable = brickwork(20)
    with Watched() as pool:
        f = qshift.Expectation(circuit, observable, jobs=qshift.JobOptions(executor=pool, max_evaluations=25))
        assert f.gradient(np.ones(circuit.num_parameters)).cost.jobs == len(pool.futures) == 3


def test_a_task_that_fails_is_tried_again():
    failures = [OSError("lost")] * 2

    def fail():
        if failures:
            raise failures.pop()

    f, x = on(None)
    with Watched(fail) as pool:
        np.testing.assert_allclose(on(pool)[0](x), f(x))
        failures.append(OSError("lost"))
        with pytest.raises(qshift.JobError, match=r"executor.*lost"):
            on(pool, retries=0)[0](x)


def test_progress_is_shown_and_an_interrupt_cancels_what_has_not_begun(monkeypatch):
    permits, shown = threading.Semaphore(0), []

    def show(bar, fraction):
        shown.append(fraction)
        if fraction > 0.3:
            raise KeyboardInterrupt
        permits.release()

    with Watched(lambda: not permits.acquire(timeout=30)) as pool:
        f, x = on(pool)
        f.gradient(x[:0])
        monkeypatch.setattr(threads, "_QUIET_SECONDS", -1)
        monkeypatch.setattr(WorkBar, "show", show)
        with pytest.raises(KeyboardInterrupt):
            f.gradient(x)
        permits.release(len(pool.futures))
    assert shown == sorted(shown)
    assert sum(future.cancelled() for future in pool.futures) > len(pool.futures) / 2


@pytest.mark.slow
def test_a_process_pool_and_a_dask_cluster():
    from distributed import Client, LocalCluster

    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        assert_agrees(pool, "noisy")
    cluster = LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None, silence_logs=50)
    with cluster, Client(cluster) as client:
        assert_agrees(client.get_executor(), "chain")
        circuit, cost = dense_maxcut(36, 0.4)
        trained = [
            qshift.minimize(qshift.Expectation(circuit, cost, jobs=qshift.JobOptions(executor=executor)), [-0.3, 0.1])
            for executor in (client.get_executor(), None)
        ]
    assert trained[0].fun == pytest.approx(trained[1].fun)
