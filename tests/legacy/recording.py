"""Recording journals with a released commit, and replaying them with today's code.

`python -m tests.legacy.recording NAME FOLDER` makes one of the ``RECORDINGS``. With `--portable` it keeps only the
programs that replay on any processor, as the archives in tests/data do.
"""

import io
import json
import os
import sqlite3
import subprocess
import sys
import tarfile
import tempfile
import warnings
import zipfile
from contextlib import closing
from importlib import import_module
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.testing import assert_allclose

import qshift

ROOT = Path(__file__).parents[2]


class Recording(NamedTuple):
    """The modules of programs that a commit runs; each on a new file, or on one that release 1.0.0 has begun.

    One that ``is_portable`` has format 3, so all its programs replay on any processor, and it is shipped whole.
    """

    commit: str
    modules: tuple[str, ...]
    on_format_1: bool = False
    is_portable: bool = False


RECORDINGS = {
    "release-1.0.0": Recording("77a4657", ("release_1_0",)),
    "release-1.1.0": Recording("6cd82bf", ("release_1_0", "release_1_1")),
    "release-1.1.0-on-format-1": Recording("6cd82bf", ("release_1_1",), on_format_1=True),
    "format-3": Recording("94d6930", ("release_1_0", "release_1_1"), is_portable=True),
    "release-1.2.0": Recording("d5a0c37", ("release_1_2",), is_portable=True),
}
# Release 1.1.0 refused these on a file of format 1, so no user has a journal of them.
REFUSED_ON_FORMAT_1 = ("matrix_only_gate", "drawn_circuits", "minimize-drawn")


def programs(name, portable=False):
    """The programs of a recording, by name."""
    recording, found = RECORDINGS[name], {}
    for module in (import_module(f"tests.legacy.{each}") for each in recording.modules):
        names = module.PORTABLE if portable and not recording.is_portable else module.PROGRAMS
        found |= {key: module.PROGRAMS[key] for key in names}
    return {key: p for key, p in found.items() if not (recording.on_format_1 and key.startswith(REFUSED_ON_FORMAT_1))}


def outcome(program, journal):
    """The values, errors and cost of each result of a program."""
    found = []
    for result in program(qshift.JobOptions(journal=journal)):
        if isinstance(result, qshift.Estimate):
            values, errors = result.value, result.std_error
        elif hasattr(result, "history"):
            values, errors = np.append(result.history.points, result.fun), result.fun_error
        else:
            values, errors = result, []
        values, cost = np.ravel(values), getattr(result, "cost", qshift.Cost())
        found.append(
            {
                "values": (values.view(float) if np.iscomplexobj(values) else values).tolist(),
                "errors": np.ravel(errors).tolist(),
                "cost": [cost.evaluations, cost.shots, cost.jobs],
            }
        )
    return found


def check_replay(folder, name, program, scratch):
    """Today's code gives the recorded results, and writes nothing: so it has sent no job."""
    with zipfile.ZipFile(folder / "journals.zip") as archive:
        path = Path(archive.extract(f"{name}.sqlite", scratch))
    before, found = path.read_bytes(), outcome(program, path)
    assert path.read_bytes() == before
    for result, recorded in zip(found, json.loads((folder / "results.json").read_text())[name], strict=True):
        assert_allclose(result["values"], recorded["values"], atol=1e-12)
        assert_allclose(result["errors"], recorded["errors"], atol=1e-12)
        assert result["cost"] == recorded["cost"]


def record(name, folder, portable):
    """Check the commit out beside the folder, and run its programs in a process that imports qshift from there."""
    archive = subprocess.run(["git", "archive", RECORDINGS[name].commit, "qshift"], cwd=ROOT, capture_output=True)
    if archive.returncode:
        sys.exit(f"This needs the whole git history; try `git fetch --unshallow`. {archive.stderr.decode()}")
    with tempfile.TemporaryDirectory() as checkout, tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(checkout)
        call = f"from tests.legacy.recording import _run; _run({name!r}, {str(folder.resolve())!r}, {portable})"
        environment = {"OMP_NUM_THREADS": "1", **os.environ, "PYTHONPATH": str(ROOT)}  # The tests' own threads.
        subprocess.run([sys.executable, "-c", call], cwd=checkout, env=environment, check=True)


def _run(name, folder, portable):
    assert Path(qshift.__file__).resolve().is_relative_to(Path.cwd().resolve())
    warnings.simplefilter("ignore", qshift.QShiftWarning)
    (folder := Path(folder)).mkdir(parents=True, exist_ok=True)
    lines = []
    with zipfile.ZipFile(folder / "journals.zip", "w", zipfile.ZIP_LZMA) as archive:
        for key, program in programs(name, portable).items():
            journal = Path(f"{key}.sqlite")
            if RECORDINGS[name].on_format_1:
                _begin_in_format_1(journal)
            lines.append(f"{json.dumps(key)}: {json.dumps(outcome(program, journal))}")
            archive.write(journal)
    (folder / "results.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


def _begin_in_format_1(journal):
    journal.write_bytes((ROOT / "tests" / "data" / "journal-v1.sqlite").read_bytes())
    with closing(sqlite3.connect(journal)) as database, database:
        database.execute("DELETE FROM jobs")


if __name__ == "__main__":
    record(sys.argv[1], Path(sys.argv[2]), "--portable" in sys.argv[3:])
