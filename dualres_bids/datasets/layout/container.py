"""The container that this program runs in, if any, and which of its folders outlast it."""

import os
import re
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from ...errors import OutputError
from ...version import full_version

#: Our images set this environment variable to their name.
_TAG_VARIABLE = "DUALRES_CONTAINER_TAG"
#: If this environment variable is 1, an output may lie in the container's own storage.
_ALLOW_VARIABLE = "DUALRES_ALLOW_UNBOUND_OUTPUT"
#: Apptainer and Singularity mount these from the folder in memory that they make for each run.
_SESSION_MOUNTS = ("/etc/passwd", "/etc/group", "/etc/resolv.conf")
#: Docker and Podman mark their containers with these.
_ENGINE_MARKS = ("/.dockerenv", "/run/.containerenv")


class Mount(NamedTuple):
    """A mount at ``point``, of the folder ``root`` in a file system of some ``kind``."""

    device: str
    root: Path
    point: Path
    kind: str


def runtime() -> str | None:
    """The name of the container's runtime, or ``None`` outside a container.

    Apptainer sets Singularity's variable too. Whatever else runs our image counts as Docker.
    """
    for name in ("apptainer", "singularity"):
        if os.environ.get(f"{name.upper()}_CONTAINER"):
            return name
    return "docker" if os.environ.get(_TAG_VARIABLE) else None


def described() -> dict[str, str] | None:
    """The container as BIDS' ``GeneratedBy`` has it. An image not ours goes by its file's name."""
    if not (kind := runtime()):
        return None
    tag = os.environ.get(_TAG_VARIABLE) or Path(os.environ[f"{kind.upper()}_CONTAINER"]).name
    if os.environ.get(_TAG_VARIABLE) and ":" not in tag:
        tag += f":{full_version().replace('+', '-')}"  # A tag cannot have a plus.
    return {"Type": kind, "Tag": tag}


def mounts_in(table: str) -> list[Mount]:
    """The mounts in the text of ``/proc/self/mountinfo``."""

    def unescaped(field: str) -> Path:
        return Path(re.sub(r"\\([0-7]{3})", lambda code: chr(int(code[1], 8)), field))

    mounts = []
    for line in table.splitlines():
        _, _, device, root, point, *_ = line.split(" ")
        kind = line.partition(" - ")[2].split(" ")[0]
        mounts.append(Mount(device, unescaped(root), unescaped(point), kind))
    return mounts


def vanishes(folder: Path, mounts: list[Mount], own_tmpfs: bool) -> bool:
    """Whether ``folder`` lies in the container's own storage, and not in the host's.

    With ``own_tmpfs``, a whole file system in memory is the container's, as ``--tmpfs`` makes one.
    """
    above = [mount for mount in mounts if folder.is_relative_to(mount.point)]
    if not above:  # A chroot does not list its root.
        return True
    # Of several mounts at one point, the last one shows.
    innermost = max(reversed(above), key=lambda mount: len(mount.point.parts))
    if innermost.point == Path("/"):
        return True
    if innermost.kind != "tmpfs":
        return False
    if own_tmpfs:
        return innermost.root == Path("/")
    return any(
        innermost.device == mount.device and str(mount.point) in _SESSION_MOUNTS for mount in mounts
    )


def require_lasting(output: Path) -> None:
    """Refuse an output that would be lost when the container ends."""
    if not runtime() or os.environ.get(_ALLOW_VARIABLE) == "1":
        return
    mounts = []
    with suppress(OSError):
        mounts = mounts_in(os.fsdecode(Path("/proc/self/mountinfo").read_bytes()))
    by_engine = runtime() == "docker" and any(map(os.path.exists, _ENGINE_MARKS))
    if mounts and vanishes(output.resolve(), mounts, by_engine):
        option = "-v" if runtime() == "docker" else "--bind"
        raise OutputError.at(
            output,
            "it lies in the container's own storage, and would vanish with it; mount a folder of "
            f"the host with {option}, and give a full path in that (or set {_ALLOW_VARIABLE}=1).",
        )
