import os
import subprocess
import sys

import pytest

from dualres_bids.errors import StoppedError
from dualres_bids.processes import helpers

_KILLED = """
import os
from dualres_bids.processes import helpers
with helpers(1, "waited") as helper:
    print(helper.later(os.getpid)() != os.getpid(), flush=True)
    os.kill(os.getpid(), 9)
"""


def test_a_helper_ends_with_a_parent_that_is_killed():
    """Otherwise it would keep the pipe open."""
    done = subprocess.run([sys.executable, "-c", _KILLED], capture_output=True, timeout=120)
    assert (done.stdout, done.returncode) == (b"True\n", -9)


def test_a_helper_that_dies_is_a_failure_that_may_pass():
    with (
        pytest.raises(StoppedError, match="that waited was killed"),
        helpers(1, "waited") as helper,
    ):
        helper.later(os._exit, 1)()
