"""Replays what each released commit has recorded on this machine. `make test-releases` records it, and runs this.

Formats 1 and 2 know a job by the last bit of its angles, so these journals cannot be shipped.
"""

import pytest

from tests.legacy.recording import RECORDINGS, ROOT, check_replay, programs

# Whether a target was reached depends on the samples that the release happened to draw.
pytestmark = pytest.mark.filterwarnings("ignore:TargetError.*(more than its cap|is missed)")
RELEASED = [name for name, recording in RECORDINGS.items() if not recording.is_portable]


@pytest.mark.parametrize(("recording", "name"), [(each, name) for each in RELEASED for name in programs(each)])
def test_a_released_journal_replays_whole_and_no_job_is_sent(recording, name, tmp_path):
    check_replay(ROOT / "build" / "releases" / recording, name, programs(recording)[name], tmp_path)
