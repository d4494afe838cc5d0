"""Released journals that replay on any processor. `make test-releases` covers the others."""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose

from examples.workloads import maxcut, uccsd
from tests.legacy.recording import ROOT, check_replay, programs
from tests.legacy.release_1_0 import expectation, state

DATA = ROOT / "tests" / "data"
RECORDED = json.loads((DATA / "release-1.0.0" / "results.json").read_text())
ARCHIVES = ("release-1.0.0", "release-1.1.0", "format-3", "release-1.2.0")
SHIPPED = [(each, name) for each in ARCHIVES for name in programs(each, True)]


@pytest.mark.parametrize(("release", "name"), SHIPPED)
def test_a_released_journal_replays_whole_and_no_job_is_sent(release, name, tmp_path):
    check_replay(DATA / release, name, programs(release)[name], tmp_path)


@pytest.mark.parametrize("kind", ["embedded", "statevector", "aer"])
@pytest.mark.parametrize(("name", "workload"), [("shared_parameters", maxcut(4)), ("molecule", uccsd("h2"))])
def test_exact_gradients_are_the_released_ones(kind, name, workload):
    f, x = expectation(kind, workload, None)
    assert_allclose(f.gradient(x).value, RECORDED[f"{name}-{kind}"][0]["values"], atol=1e-10)


def test_the_exact_metric_is_the_released_one():
    psi, x = state("embedded", maxcut(4)[0], None)
    assert_allclose(np.ravel(psi.metric_tensor(x).value), RECORDED["metric-embedded"][0]["values"], atol=1e-10)
