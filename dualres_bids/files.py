"""Opening inputs with clear errors, and making outputs appear whole or not at all."""

import errno
import hashlib
import json
import os
import shutil
import tempfile
import time
import uuid
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path

from .errors import (
    DataError,
    DualresError,
    MissingInputError,
    OutputError,
    StorageError,
    raise_if_passing,
)
from .signals import uninterrupted

PathLike = str | os.PathLike[str]
#: The digests of large files, by their inode, size and times. One command asks for an image's a
#: dozen times.
_LARGE_DIGESTS: dict[tuple[int, ...], str] = {}
#: A file is large above this size.
_LARGE_BYTES = 1 << 22
#: The longest tick of any file system's clock. As in git, a younger file's digest is not
#: remembered, since a further change might not show in its times.
_CLOCK_TICK_SECONDS = 2.0


def require_file(path: PathLike) -> Path:
    """Return ``path`` if it is a readable file with real content."""
    path = Path(path)
    if path.is_symlink() and not path.exists():
        raise MissingInputError.at(
            path,
            "this is a dangling link; if the dataset uses DataLad or git-annex, fetch the file "
            "with `datalad get`.",
        )
    try:
        with path.open("rb") as stream:
            start = stream.read(64)
    except FileNotFoundError:
        raise MissingInputError.at(path, "no such file; check the path.") from None
    except OSError as error:
        raise_if_passing(error, path)
        raise MissingInputError.at(
            path, f"cannot be read ({error.strerror}); give a readable file."
        ) from None
    if not start:
        raise DataError.at(path, "the file is empty; copy or compute it again.")
    if start.startswith(b"version https://git-lfs"):
        raise DataError.at(path, "this is a Git LFS pointer, not the data; run `git lfs pull`.")
    if start.startswith((b"/annex/objects", b"../../.git/annex", b".git/annex")):
        raise DataError.at(path, "this is a git-annex pointer, not the data; run `datalad get`.")
    return path


def digest_of(content: Path | bytes) -> str:
    """The first 16 hex digits of the SHA-256 of these bytes, or of this file's content."""
    if isinstance(content, bytes):
        return hashlib.sha256(content).hexdigest()[:16]
    with content.open("rb") as stream:
        state = os.fstat(stream.fileno())
        version = state.st_dev, state.st_ino, state.st_size, state.st_mtime_ns, state.st_ctime_ns
        if known := _LARGE_DIGESTS.get(version):
            return known
        is_settled = time.time() - state.st_ctime > _CLOCK_TICK_SECONDS
        digest = hashlib.file_digest(stream, "sha256").hexdigest()[:16]
    if is_settled and state.st_size > _LARGE_BYTES:
        _LARGE_DIGESTS[version] = digest
    return digest


def digest_of_values(*values: object) -> str:
    """The digest of any ``values`` that JSON can hold."""
    return digest_of(json.dumps(values, sort_keys=True).encode())


@contextmanager
def writing(path: PathLike) -> Iterator[None]:
    """Turn a failure to write at ``path`` into a `StorageError`."""
    try:
        yield
    except DualresError:
        raise
    except OSError as error:
        raise StorageError.at(
            path,
            f"cannot be written ({error.strerror or error}); free some space or choose a writable "
            "place.",
        ) from None


def require_writable(folder: Path) -> None:
    """Fail early, and without creating anything, if ``folder`` could not be written to."""
    folder = folder.absolute()
    existing = next(place for place in (folder, *folder.parents) if os.path.lexists(place))
    if not existing.is_dir() or not os.access(existing, os.W_OK | os.X_OK):
        raise OutputError.at(
            existing, "not a writable folder; choose another place for the output."
        )


def _temporary_beside(path: Path) -> Path:
    return path.with_name(f".partial-{uuid.uuid4().hex[:12]}")


def write_bytes(path: PathLike, content: bytes | memoryview) -> Path:
    """Write ``path`` atomically."""
    path = Path(path)
    temporary = _temporary_beside(path)
    with writing(path):
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            temporary.write_bytes(content)
            temporary.replace(path)
        finally:
            temporary.unlink(missing_ok=True)
    return path


def write_text(path: PathLike, text: str) -> Path:
    """Write ``path`` atomically, in UTF-8."""
    return write_bytes(path, text.encode("utf-8", "replace"))


def _has_default_acl(folder: Path) -> bool:
    return hasattr(os, "listxattr") and "system.posix_acl_default" in os.listxattr(folder)


def _try_rename(source: Path, target: Path) -> bool:
    """Rename a file where that is as good as copying it, and return whether it was done.

    A copy takes the group and the default ACL of its folder, which a renamed file would not.
    """
    with suppress(OSError):
        same_group = source.parent.stat().st_gid == target.parent.stat().st_gid
        if same_group and not _has_default_acl(target.parent):
            source.rename(target)
            return True
    return False


def publish(
    files: Mapping[Path, Path | bytes], seal: Path, stale: Iterable[Path] = (), move: bool = False
) -> None:
    """Put a set of results in place, each from a file or from bytes.

    Everything is first copied beside its target, so a full disk leaves older results untouched.
    The target ``seal`` is removed first and renamed last: while it exists, the set is complete.
    ``stale`` files of an older set go too. With ``move``, the source files are used up.
    """
    seal_last = sorted(files, key=lambda target: target == seal)
    temporaries = {target: _temporary_beside(target) for target in seal_last}
    try:
        for target, temporary in temporaries.items():
            source = files[target]
            with writing(target):
                target.parent.mkdir(parents=True, exist_ok=True)
                if target.is_dir():
                    raise IsADirectoryError(errno.EISDIR, "a folder has that name")
                if isinstance(source, bytes):
                    temporary.write_bytes(source)
                elif not (move and _try_rename(source, temporary)):
                    shutil.copyfile(source, temporary)
        with writing(seal), uninterrupted():
            seal.unlink(missing_ok=True)
            for path in stale:
                # ext4 writes a file out before it may replace another, which takes seconds for
                # many. So where files are moved, those that they would replace go first too.
                if move or path not in temporaries:
                    path.unlink(missing_ok=True)
            for target, temporary in temporaries.items():
                temporary.replace(target)
    finally:
        for temporary in temporaries.values():
            with suppress(OSError):
                temporary.unlink()


@contextmanager
def scratch(parent: PathLike | None = None) -> Iterator[Path]:
    """A temporary folder, in ``parent`` or else in the system's."""
    with writing(parent or "The temporary folder (TMPDIR)"):
        folder = tempfile.TemporaryDirectory(prefix="dualres-", dir=parent)
    with folder as name:
        yield Path(name)
