"""The version of this program, with the commit that it was built from."""

import re
import subprocess
from contextlib import suppress
from functools import cache
from pathlib import Path

from . import __version__

_PACKAGE = Path(__file__).parent
#: A commit, and whether its files had been changed.
_COMMIT = re.compile(r"([0-9a-f]{7})[0-9a-f]*(\.dirty)?")


def _commit() -> str:
    """The commit's hash: from git in a clone, and from the file COMMIT in a build or an archive."""
    with suppress(OSError):
        if not (_PACKAGE.parent / ".git").exists():
            return (_PACKAGE / "COMMIT").read_text()
        command = ["git", "describe", "--always", "--abbrev=40", "--exclude=*", "--dirty=.dirty"]
        return subprocess.run(command, cwd=_PACKAGE, capture_output=True, text=True).stdout
    return ""


@cache
def full_version() -> str:
    """The version with its commit, as ``0.4.0+g1a2b3c4``; or bare, if the commit is unknown."""
    match = _COMMIT.fullmatch(_commit().strip())
    if not match:
        return __version__
    commit, dirty = match.groups(default="")
    return f"{__version__}+g{commit}{dirty}"
