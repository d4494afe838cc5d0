"""Mishaps of every kind, in seeded random order, on one journal.

Whatever happens: no finished job is paid twice, no stored result is lost, no result answers another question, and
running again always gets on.
"""

import os
import sqlite3
from collections import Counter
from contextlib import suppress

import numpy as np
import pytest
from qiskit_ibm_runtime import EstimatorV2
from qiskit_ibm_runtime.api.exceptions import RequestsApiError

import qshift
from tests.helpers import one_rotation
from tests.journal.test_journal import sql

pytestmark = pytest.mark.filterwarnings("ignore:The journal .* replays samples")
SEEDS = range(300 if os.environ.get("HYPOTHESIS_PROFILE") == "thorough" else 8)
MISHAPS = ("crash", "interrupt", "outage", "full disk", "second program", "failure", "cancellation", "lost result")

# Each request is a job for each point. The third repeats the first, and must get samples of its own.
# Last comes a run of minimize: two steps of two jobs each, and a final value.
REQUESTS, SHOTS, JOBS = ([0.4, 2.7], [1.6], [0.4], "minimize"), 400, 4 + 5


class Crash(BaseException):
    """The process dies: nothing that it tries afterwards reaches the disk or the service."""


class World:
    """A service, a disk and the programs that use them. A mishap may come before any request and any commit."""

    def __init__(self, server, path, seed):
        self.server, self.path, self.rng = server, path, np.random.default_rng(seed)
        self.estimator, self.manager = server.connect(EstimatorV2, resilience_level=0)
        self.rate, self.depth, self.is_dead, self.is_disk_full = 0.0, 0, False, False
        self.last, self.seen, self.stored, self.ruined, self.mishaps = None, {}, {}, set(), Counter()
        self.finished, server.fault = set(), self.step

    def connect(self, *arguments, original=sqlite3.connect, **options):
        world = self

        class Connection(sqlite3.Connection):
            def execute(self, statement, *values):
                if statement == "BEGIN IMMEDIATE":
                    world.step("write", None)
                return super().execute(statement, *values)

        database = original(*arguments, **options, factory=Connection)
        database.execute("PRAGMA synchronous = OFF")
        return database

    def step(self, step, job):
        if not self.is_dead and self.rng.random() < self.rate:
            self.befall(self.rng.choice(MISHAPS), step, job)
        if self.is_dead:
            raise Crash
        if step == "write" and self.is_disk_full:
            raise sqlite3.OperationalError("database or disk is full")

    def befall(self, mishap, step, job):
        self.mishaps[mishap] += 1
        if mishap == "crash":
            self.is_dead = True
        elif mishap == "interrupt":
            raise KeyboardInterrupt
        elif mishap == "outage" and step != "write":
            raise RequestsApiError("503 Server Error", 503)
        elif mishap == "full disk":
            self.is_disk_full = True
        elif mishap == "second program" and step in ("answer", "poll", "result") and self.depth < 2:
            self.run(is_restart=True)
        elif mishap in ("failure", "cancellation") and step == "answer":
            job.fail() if mishap == "failure" else job.cancel()
            self.ruined.add(job.id)
        elif mishap == "lost result" and job:
            job.lose_result()
            self.ruined.add(job.id)

    def run(self, is_restart):
        """Run the program anew, or let its last object try again. True if it got to its end."""
        if is_restart or self.last is None:
            jobs = qshift.JobOptions(journal=self.path, max_evaluations=1, retries=int(self.rng.integers(3)))
            f = qshift.Expectation(one_rotation(), "Z", estimator=self.estimator, pass_manager=self.manager, jobs=jobs)
            done = 0
        else:
            f, done = self.last
        self.depth += 1
        with suppress(Crash, KeyboardInterrupt, qshift.QShiftError):
            for points in REQUESTS[done:]:
                self.minimize(f) if points == "minimize" else self.ask(f, done)
                done += 1
        self.depth -= 1
        self.last = None if self.is_dead or done == len(REQUESTS) else (f, done)
        self.is_dead = False
        self.check_journal()
        return done == len(REQUESTS)

    def minimize(self, f):
        result = qshift.minimize(
            f, [self.rounded(2.0)], "gradient-descent", learning_rate=0.5, shots=SHOTS, max_steps=2
        )
        if result.status == 4:
            raise KeyboardInterrupt
        assert abs(result.fun - np.cos(result.x[0])) < 6 / np.sqrt(SHOTS)
        assert (self.seen.setdefault("minimize", result.fun), result.cost.jobs) == (result.fun, 5)

    def rounded(self, number):
        """Each try may be on another processor."""
        return number * (1 + 1e-14 * self.rng.normal())

    def ask(self, f, request):
        estimate = f.value(self.rounded(np.transpose([REQUESTS[request]])), shots=SHOTS)
        assert (np.abs(estimate.value - np.cos(REQUESTS[request])) < 6 / np.sqrt(SHOTS)).all()
        assert self.seen.setdefault(request, estimate.value.tolist()) == estimate.value.tolist()

    def check_journal(self):
        if self.path.exists() and sql(self.path, "SELECT * FROM sqlite_master"):
            query = "SELECT fingerprint || occurrence, job_id, checksum FROM jobs WHERE result IS NOT NULL"
            stored = {key: record for key, *record in sql(self.path, query)}
            assert all(stored.get(key) == record for key, record in self.stored.items())
            finished = {
                *sql(self.path, "SELECT * FROM requests WHERE result IS NOT NULL"),
                *sql(self.path, "SELECT * FROM steps"),
            }
            assert finished >= self.finished
            self.stored, self.finished = stored, finished


@pytest.mark.slow
@pytest.mark.parametrize("seed", SEEDS)
def test_nothing_is_lost_and_nothing_is_paid_twice(server, path, monkeypatch, seed):
    world = World(server, path, seed)
    monkeypatch.setattr(sqlite3, "connect", world.connect)
    world.rate = 0.2
    while len(world.stored) < JOBS and world.mishaps.total() < 80:
        world.run(is_restart=world.rng.random() < 0.6)
        world.is_disk_full &= world.rng.random() < 0.3

    world.rate, world.is_disk_full = 0.0, False
    stops = next(count for count in range(JOBS + 1) if world.run(is_restart=True))
    assert stops <= len(world.ruined)  # Each is for a result that is gone, and is named once.
    kept = {job_id for job_id, _ in world.stored.values()}
    assert len(kept) == JOBS
    assert {job.id for job in server.jobs} - kept <= world.ruined
    assert world.mishaps
