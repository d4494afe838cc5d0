"""The journal: an SQLite file of job ids and results. Its format is set out in docs/journal.md."""

from __future__ import annotations

import hashlib
import io
import os
import sqlite3
from collections import Counter
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .._errors import InputError, warn
from .records import Record

APPLICATION_ID = int.from_bytes(b"qshf", "big")
FORMAT_VERSION = 1
_SQLITE_HEADER = b"SQLite format 3\0"
_SCHEMA = """CREATE TABLE jobs (
    fingerprint TEXT NOT NULL,
    occurrence INTEGER NOT NULL,
    job_id TEXT,
    result BLOB,
    checksum TEXT,
    PRIMARY KEY (fingerprint, occurrence)
)"""

_delivered: set[tuple[Path, str]] = set()  # The noisy results that this process has handed out, by checksum.


class JournalError(InputError):
    """A journal cannot be read or written."""


class Ticket(NamedTuple):
    """A job's place in the journal: what it measures, and how many equal jobs came before it."""

    fingerprint: str
    occurrence: int


class Journal:
    """A journal file, and how far one program has got through it. The file is opened on first use."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path).expanduser().resolve()
        self._taken: Counter[str] = Counter()
        self._history: list[str] = []
        self._seen: set[str] = set()
        self._is_checked = self._awaits_a_hit = False

    def take(self, fingerprint: str) -> Ticket:
        """The next ticket for a job."""
        self._taken[fingerprint] += 1
        self._history.append(fingerprint)
        return Ticket(fingerprint, self._taken[fingerprint] - 1)

    def mark(self) -> int:
        """A position to which ``rewind`` can return."""
        return len(self._history)

    def rewind(self, mark: int) -> None:
        """Give back the tickets of work that broke off, so that starting it again replays what it finished."""
        self._taken.subtract(self._history[mark:])
        del self._history[mark:]

    def look_up(self, ticket: Ticket) -> tuple[str | None, list[Record] | None]:
        """A job's id if it was submitted, and its records if they arrived."""
        with self._connection() as database:
            query = "SELECT job_id, result, checksum FROM jobs WHERE fingerprint = ? AND occurrence = ?"
            job_id, blob, checksum = database.execute(query, ticket).fetchone() or (None, None, None)
        self._awaits_a_hit &= job_id is None and blob is None
        if blob is None:
            return job_id, None
        if not isinstance(blob, bytes) or _checksum(ticket, blob) != checksum:
            warn(f"One result in the journal {self.path} fails its checksum, so that job is fetched or run again.")
            return job_id, None
        records = _decoded(blob)
        if (self.path, checksum) in _delivered and checksum not in self._seen:
            warn(
                f"The journal {self.path} replays samples that this process has already used. If you meant "
                "independent repeats, share one JobOptions between them."
            )
        self._note(checksum, records)
        return job_id, records

    def has_only_missed(self) -> bool:
        """True, once, if the file held jobs and none of them has been asked for so far."""
        answer, self._awaits_a_hit = self._awaits_a_hit, False
        return answer

    def save(self, ticket: Ticket, job_id: str | None, records: list[Record] | None = None) -> None:
        """Record a submission, or its result, in one atomic write."""
        blob = checksum = None
        if records is not None:
            blob = _encoded(records)
            self._note(checksum := _checksum(ticket, blob), records)
        with self._connection() as database:
            database.execute("INSERT OR REPLACE INTO jobs VALUES (?, ?, ?, ?, ?)", (*ticket, job_id, blob, checksum))

    def _note(self, checksum: str, records: list[Record]) -> None:
        if any(record.variances is not None for record in records):
            _delivered.add((self.path, checksum))
            self._seen.add(checksum)

    @contextmanager
    def _connection(self) -> Iterator[sqlite3.Connection]:
        try:
            if is_new := not (self._is_checked and self.path.exists()):
                self._check_header()
            with closing(sqlite3.connect(self.path, timeout=60, isolation_level=None)) as database:
                if is_new:
                    self._check_or_create(database)
                    self._is_checked = True
                yield database
        except (OSError, sqlite3.OperationalError) as error:
            raise JournalError(
                f"Cannot use the journal {self.path}: {error}. Its folder must exist, and be writable."
            ) from error
        except sqlite3.DatabaseError as error:
            raise self._refusal(f"is damaged ({error})") from error

    def _check_header(self) -> None:
        if self.path.exists():
            with self.path.open("rb") as file:
                if file.read(len(_SQLITE_HEADER)) not in (b"", _SQLITE_HEADER):
                    raise self._refusal("is damaged, or is not a qshift journal")

    def _check_or_create(self, database: sqlite3.Connection) -> None:
        def ask(query: str) -> Any:
            return database.execute(query).fetchone()[0]

        database.execute("BEGIN IMMEDIATE")  # Shows before any job is sent that the file can be written.
        if not ask("SELECT count(*) FROM sqlite_master") and not ask("PRAGMA application_id"):
            database.execute(_SCHEMA)
            database.execute(f"PRAGMA application_id = {APPLICATION_ID}")
            database.execute(f"PRAGMA user_version = {FORMAT_VERSION}")
        if ask("PRAGMA application_id") != APPLICATION_ID:
            raise self._refusal("is not a qshift journal")
        if (version := ask("PRAGMA user_version")) > FORMAT_VERSION:
            raise JournalError(
                f"The journal {self.path} has format version {version}, which is newer than version "
                f"{FORMAT_VERSION} that this qshift reads. It was left untouched. Upgrade qshift."
            )
        is_whole = ask("PRAGMA quick_check") == "ok" and ask("SELECT count(*) FROM sqlite_master WHERE name = 'jobs'")
        if version < 1 or not is_whole:
            raise self._refusal("is damaged")
        self._awaits_a_hit = bool(ask("SELECT count(*) FROM jobs"))
        database.execute("COMMIT")

    def _refusal(self, reason: str) -> JournalError:
        return JournalError(
            f"The journal {self.path} {reason}. It was left untouched. Restore it from a copy, or give another path."
        )


def _checksum(ticket: Ticket, blob: bytes) -> str:
    return hashlib.sha256(f"{ticket.fingerprint}:{ticket.occurrence}:".encode() + blob).hexdigest()


def _encoded(records: list[Record]) -> bytes:
    buffer = io.BytesIO()
    arrays = {f"{pub}.{name}": array for pub, record in enumerate(records) for name, array in record.arrays().items()}
    np.savez(buffer, allow_pickle=False, **arrays)
    return buffer.getvalue()


def _decoded(blob: bytes) -> list[Record]:
    pubs: dict[int, dict[str, Any]] = {}
    with np.load(io.BytesIO(blob), allow_pickle=False) as arrays:
        for key, array in arrays.items():
            pub, name = key.split(".")
            pubs.setdefault(int(pub), {})[name] = array if array.ndim else array.item()
    return [Record(**pubs[pub]) for pub in sorted(pubs)]
