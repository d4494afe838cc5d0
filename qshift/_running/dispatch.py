"""Dispatch: sending jobs, waiting, retrying, and losing nothing that was paid for."""

from __future__ import annotations

import time
import uuid
from collections import defaultdict, deque
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from .._errors import InputError, JobError, QShiftError, warn
from .._progress import progress_bar
from .failures import remedy
from .jobs import Job
from .journal import Ticket
from .options import JobOptions
from .primitives import Profile, lineage
from .records import Record
from .seeds import skip_job, warn_of_repeats, with_own_stream

_KEPT = "This object keeps their results: make the same call again to resume."
_JOBS_IN_FLIGHT = 128
_NUMBERS_IN_FLIGHT = 2**26


@dataclass
class _Attempt:
    """A job, and how far it has come."""

    job: Job
    number: int
    ticket: Ticket | None = None
    handle: Any = None
    job_id: str | None = None
    is_inherited: bool = False
    records: list[Record] | None = None
    error: Exception | None = None
    setbacks: int = 0


@contextmanager
def _rewinding(*dispatchers: Dispatcher) -> Iterator[None]:
    """If the work breaks off, put the journals back to where it began."""
    marks = [(each.journal, each.journal.mark()) for each in dispatchers if each.journal]
    try:
        yield
    except BaseException:
        for journal, mark in marks:
            journal.rewind(mark)
        raise


@contextmanager
def resumable(*dispatchers: Dispatcher) -> Iterator[None]:
    """Span work of many calls. If it breaks off, starting it again replays the journals from where it began."""
    try:
        with _rewinding(*dispatchers):
            yield
    except JobError as error:
        if _KEPT in str(error):  # Only the last call's results are kept.
            error.args = (str(error).replace(_KEPT, "Earlier calls finished too, but are not kept."),)
        raise


class Dispatcher:
    """Runs the jobs of one object on its primitive."""

    def __init__(self, profile: Profile, options: JobOptions) -> None:
        if options.executor is not None and profile.service is not None:
            raise InputError(
                "An executor spreads simulations, and would hide the ids of paid jobs from the journal. Leave it "
                "out: jobs for IBM's service are submitted together anyway."
            )
        self.profile, self.options, self.journal = profile, options, options._journal
        self._started = self._noisy = 0
        self._has_warned = False
        self._open: list[_Attempt] = []
        self._kept: dict[str, deque[_Attempt]] = defaultdict(deque)

    @contextmanager
    def call(self) -> Iterator[None]:
        """Span one call by the user. If it breaks off, the same call made again takes up where it stopped."""
        try:
            with _rewinding(self):
                yield
        except BaseException:
            for attempt in self._open:
                if attempt.handle is not None or attempt.records is not None:
                    self._kept[attempt.job.fingerprint].append(attempt)
            raise
        finally:
            self._open = []

    def run(self, jobs: Sequence[Job]) -> list[list[Record]]:
        """The records of each job."""
        self._check_seed(jobs)
        attempts = [self._resume(job) for job in jobs]
        self._open += attempts
        queue, flying = deque(a for a in attempts if a.records is None), deque[_Attempt]()
        total = sum(attempt.job.rows for attempt in queue)
        with progress_bar(self.options.progress if len(queue) > 1 else False, total, "evaluation") as bar:
            stopping = False
            while flying or (queue and not stopping):
                sending = bool(queue) and not stopping and self._has_room(flying)
                attempt = queue.popleft() if sending else flying.popleft()
                self._advance(attempt, sending, may_retry=not stopping)
                if attempt.records is not None:
                    bar.update(attempt.job.rows)
                elif attempt.error is not None:
                    stopping = True  # Send nothing more, but collect what is already paid for.
                elif attempt.handle is None:
                    queue.appendleft(attempt)
                else:
                    flying.append(attempt)
        if failed := [attempt for attempt in attempts if attempt.error is not None]:
            raise self._final_error(failed[0], attempts)
        return [attempt.records or [] for attempt in attempts]

    def _resume(self, job: Job) -> _Attempt:
        """A job's attempt, with whatever an earlier call or an earlier process got of it."""
        self._started += 1
        attempt = _Attempt(job, self._started)
        if self.journal:
            attempt.ticket = self.journal.take(job.fingerprint)
            attempt.job_id, attempt.records = self.journal.look_up(attempt.ticket)
            if job.readout.compiler.model.circuit.layout is not None and self.journal.has_only_missed():
                warn(
                    f"The journal {self.journal.path} holds jobs, but not this one, so it is run afresh. A circuit "
                    "that is transpiled beforehand differs from run to run unless you give seed_transpiler=."
                )
        if self._kept and (kept := self._kept.get(job.fingerprint)):
            earlier = kept.popleft()
            if not kept:
                del self._kept[job.fingerprint]
            attempt.handle, attempt.records = earlier.handle, attempt.records or earlier.records
            attempt.job_id = earlier.job_id
        elif attempt.records is not None:
            skip_job(self.profile)
        elif attempt.job_id is not None and self.profile.service is not None:
            attempt.handle = self._fetch(attempt.job_id)
        attempt.is_inherited = attempt.handle is not None
        return attempt

    def _fetch(self, job_id: str) -> Any:
        try:
            return self.profile.service.job(job_id)
        except Exception as error:
            if lineage(error) & {"RuntimeJobNotFound", "LookupError"}:
                return None
            raise JobError(
                f"Job {job_id} was submitted earlier but cannot be fetched now: {error}. It was not sent again. "
                "Run the program again once the service can be reached."
            ) from error

    def _has_room(self, flying: deque[_Attempt]) -> bool:
        profile = self.profile
        if not flying or profile.service is not None:
            return True
        is_simulator = len(profile.layers) == 1 and profile.family not in ("runtime", "unknown")
        if is_simulator and self.options.executor is None:  # In this process it gains nothing from overlap.
            return False
        numbers = sum(attempt.job.rows * attempt.job.angles.shape[1] for attempt in flying)
        return len(flying) < _JOBS_IN_FLIGHT and numbers < _NUMBERS_IN_FLIGHT

    def _advance(self, attempt: _Attempt, sending: bool, may_retry: bool) -> None:
        """Send a job or wait for it, and write down what came of that."""
        if sending and attempt.handle is not None:
            return
        job, executor = attempt.job, self.options.executor
        pubs = job.pubs() if sending else []
        try:
            if not sending:
                result = attempt.handle.result()
                attempt.records, attempt.handle = result if executor else job.order.read(result), None
            elif executor:
                primitive = with_own_stream(self.profile, attempt.number)
                attempt.handle = executor.submit(job.order.run, primitive, pubs, uuid.uuid4().hex)
            else:
                attempt.handle = job.order.send(self.profile.primitive, pubs)
                attempt.job_id = _id_of(attempt.handle)
        except Exception as error:
            self._set_back(attempt, error, may_retry)
        if self.journal and attempt.ticket:
            self.journal.save(attempt.ticket, attempt.job_id, attempt.records)

    def _set_back(self, attempt: _Attempt, error: Exception, may_retry: bool) -> None:
        has_service = self.profile.service is not None
        action = remedy(error, attempt.handle, has_service)
        if action != "wait":
            # What ended badly before this call began does not count against it.
            was_inherited, attempt.is_inherited = attempt.is_inherited, False
            attempt.handle = attempt.job_id = None
            if was_inherited and may_retry:
                return
        attempt.setbacks += 1
        if action == "stop" or attempt.setbacks > self.options.retries or not may_retry:
            attempt.error = error
        elif has_service:
            time.sleep(0.25 * 2**attempt.setbacks)

    def _final_error(self, failed: _Attempt, attempts: list[_Attempt]) -> Exception:
        error, done = failed.error, [attempt for attempt in attempts if attempt.records is not None]
        if isinstance(error, QShiftError) and not isinstance(error, JobError) and not done:
            return error
        if failed.handle is None:
            cause = f"A job failed after {failed.setbacks} attempt{'s' * (failed.setbacks > 1)}"
        else:
            cause = f"Job {failed.job_id} may still be running, so it was not sent again. Fetching it failed"
        if self.journal:
            way = f"Their results are in the journal {self.journal.path}: run the same program again to resume."
        else:
            way = f"{_KEPT} With jobs=qshift.JobOptions(journal=path), a whole program resumes when run again."
        final = JobError(
            f"{cause}: {type(error).__name__}: {error}\n{len(done)} of {len(attempts)} jobs finished "
            f"({sum(attempt.job.rows for attempt in done):,} evaluations). {way}"
        )
        final.__cause__ = error
        return final

    def _check_seed(self, jobs: Sequence[Job]) -> None:
        if self._has_warned or not any(job.order.shots for job in jobs):
            return
        self._noisy += len(jobs)
        reseeded = self.options.executor is not None
        if not (reseeded and self.profile.family == "statevector"):
            self._has_warned = warn_of_repeats(
                self.profile,
                bindings=sum(job.rows for job in jobs),
                pubs=max(len(job.batch.blocks) for job in jobs),
                jobs=1 if reseeded else self._noisy,
            )


def _id_of(handle: Any) -> str | None:
    job_id = getattr(handle, "job_id", None)
    return None if job_id is None else str(job_id() if callable(job_id) else job_id)
