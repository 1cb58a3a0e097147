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
    """The subject ``label`` in the dataset ``root``. It writes only if it `is_held`.

    Its records lie in sourcedata, where BIDS leaves the names to us.
    """

    def __init__(self, root: Path, label: str, is_held: bool = False) -> None:
        self.root = root.resolve()
        self.label = label
        self.is_held = is_held
        self.name = f"sub-{label}"
        file = self.record("decisions.json")
        self.decisions = load(file, Decisions) if file.exists() else Decisions()
        #: Copies of lesions that are not on disk yet.
        self._unwritten: dict[Path, bytes] = {}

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
        """The subject, while no other command can change it.

        With ``if_writable``, one that we could not change either is only read. Unless we are
        to ``wait``, one that is in use raises `BusyError`.
        """
        lock = cls._lock_of(root, label)
        nearest = next(path for path in (lock, *lock.parents) if path.exists())
        hold = not if_writable or os.access(nearest, os.W_OK)

        def on_wait(holder: str) -> None:
            if not wait:
                raise BusyError(f"sub-{label} is in use by {holder}; let that end first.")
            console.warn([f"waiting for {holder}, which works on it."], f"sub-{label}")

        with locked(lock, command, on_wait) if hold else nullcontext():
            yield cls(root, label, hold)

    @property
    def holder(self) -> str | None:
        """The command that is at work on the subject, if any is."""
        return holder_of(self._lock_of(self.root, self.label))

    def record(self, ending: str) -> Path:
        """One of the subject's records."""
        return self.root / "sourcedata" / f"{self.name}_{ending}"

    def place(self, path: Path) -> str:
        """As in `place_of`."""
        return place_of(path, self.root)

    def _require_held(self) -> None:
        if not self.is_held:
            raise RuntimeError(f"{self.name} may be changed only while its lock is held.")

    def add_lesion(self, files: Mapping[str, bytes]) -> str:
        """Take the files of a mask by their names, and return the place of the first.

        The folder is named by their content, so no earlier lesion is overwritten.
        """
        digests = sorted((name, digest_of(content)) for name, content in files.items())
        folder = self.record("lesions") / digest_of_values(digests)
        self._unwritten |= {folder / name: content for name, content in files.items()}
        if self.is_held:
            self._write_lesions()
        return self.place(folder / next(iter(files)))

    def _write_lesions(self) -> None:
        while self._unwritten:
            write_bytes(*self._unwritten.popitem())

    def lesion_digest(self, site: str) -> str:
        """What changes with a site's lesion, even if someone edits our copy; empty for none."""
        if not (file := self.decisions.lesion_file(site, self.root)):
            return "none" if site in self.decisions.lesions else ""
        contents = [self._unwritten[file]] if file in self._unwritten else files_of(file)
        return digest_of_values(file.name, [digest_of(each) for each in contents])

    def save(self) -> None:
        """Write the decisions, if they have changed."""
        self._require_held()
        self._write_lesions()
        file = self.record("decisions.json")
        if self.decisions != (load(file, Decisions) if file.exists() else Decisions()):
            save(file, self.decisions)
