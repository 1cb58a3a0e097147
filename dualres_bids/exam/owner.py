"""What a subject's output and a subject of an imported dataset share: a lock, and decisions."""

import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import Self

from ..errors import BusyError
from ..files import digest_of, digest_of_values, write_bytes
from ..images.formats import files_of
from ..records.store import load, save
from .console import Console
from .decisions import Decisions
from .lock import holder_of, locked
from .manifest import place_of


class Owner:
    """The lock and the ``decisions`` of the subject ``label`` in the dataset ``root``.

    It writes only while ``is_held``, which `held` sets. Its records lie in sourcedata, where BIDS
    leaves the names to us.
    """

    def __init__(self, root: Path, label: str, is_held: bool = False) -> None:
        self.root = root.resolve()
        self.label = label
        self.is_held = is_held
        self.name = f"sub-{label}"
        self.decisions = self._stored_decisions()
        #: Copies of lesions that are not on disk yet.
        self._unwritten_lesions: dict[Path, bytes] = {}

    def _stored_decisions(self) -> Decisions:
        file = self.record("decisions.json")
        return load(file, Decisions) if file.exists() else Decisions()

    @staticmethod
    def _lock_of(root: Path, label: str) -> Path:
        return root / "sourcedata" / f"sub-{label}_lock"

    @classmethod
    @contextmanager
    def held(
        cls,
        root: Path,
        label: str,
        command: str,
        console: Console,
        if_writable: bool = False,
        wait: bool = True,
    ) -> Iterator[Self]:
        """Take the subject's lock for a ``command``, and yield the subject as it then is.

        With ``if_writable``, a subject in a read-only folder is yielded without the lock, to be
        read. Without ``wait``, a subject that is in use raises `BusyError`.
        """
        lock = cls._lock_of(root, label)
        nearest_existing = next(path for path in (lock, *lock.parents) if path.exists())
        takes_lock = not if_writable or os.access(nearest_existing, os.W_OK)

        def on_wait(holder: str) -> None:
            if not wait:
                raise BusyError(f"sub-{label} is in use by {holder}; let that end first.")
            console.warn([f"waiting for {holder}, which works on it."], f"sub-{label}")

        with locked(lock, command, on_wait) if takes_lock else nullcontext():
            yield cls(root, label, takes_lock)

    @property
    def holder(self) -> str | None:
        """The command that is at work on the subject, if any is."""
        return holder_of(self._lock_of(self.root, self.label))

    def record(self, ending: str) -> Path:
        """Return the path of the subject's record whose name has this ``ending``."""
        return self.root / "sourcedata" / f"{self.name}_{ending}"

    def place(self, path: Path) -> str:
        """Return a file's path from ``root``, or its absolute path if it lies elsewhere."""
        return place_of(path, self.root)

    def _require_held(self) -> None:
        if not self.is_held:
            raise RuntimeError(f"{self.name} may be changed only while its lock is held.")

    def add_lesion(self, files: Mapping[str, bytes]) -> str:
        """Keep the ``files`` of a mask, given by name, and return the first one's `place`.

        Their folder is named by their content, so no earlier lesion is overwritten. Unless the
        subject is held, they stay in memory.
        """
        digests = sorted((name, digest_of(content)) for name, content in files.items())
        folder = self.record("lesions") / digest_of_values(digests)
        self._unwritten_lesions |= {folder / name: content for name, content in files.items()}
        if self.is_held:
            self._write_lesions()
        return self.place(folder / next(iter(files)))

    def _write_lesions(self) -> None:
        while self._unwritten_lesions:
            write_bytes(*self._unwritten_lesions.popitem())

    def lesion_digest(self, scope: str) -> str:
        """Return a digest of the decided lesion, which also changes if someone edits our copy.

        It is "none" if a person decided that there is no lesion, and empty if nobody decided.
        """
        file = self.decisions.lesion_file(scope, self.root)
        if not file:
            return "none" if scope in self.decisions.lesions else ""
        if file in self._unwritten_lesions:
            digests = [digest_of(self._unwritten_lesions[file])]
        else:
            digests = [digest_of(part) for part in files_of(file)]
        return digest_of_values(file.name, digests)

    def save(self) -> None:
        """Write the decisions, if they have changed."""
        self._require_held()
        self._write_lesions()
        if self.decisions != self._stored_decisions():
            save(self.record("decisions.json"), self.decisions)
