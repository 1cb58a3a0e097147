"""One subject of a raw dataset that an import writes. What has not changed is not written again."""

import shutil
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

from ..datasets.layout.index import description
from ..datasets.layout.paths import lesion_in_dataset
from ..errors import DualresError, OutputError
from ..files import digest_of, digest_of_values, publish, require_writable, writing
from ..records.store import load, save
from ..text import read_json
from .manifest import Imported
from .owner import Owner


def read_import(root: Path, label: str) -> Imported | None:
    """The record of a subject's import into the dataset ``root``, if it has one."""
    file = root / "sourcedata" / f"sub-{label}_import.json"
    if not file.exists():
        return None
    if "FormatVersion" in (stored := read_json(file)):
        return load(file, Imported)
    files = stored.get("Files", {})  # The third release had these two keys, and no version.
    return Imported(
        studies={study: {} for study in stored.get("Studies", ())},
        files=files,
        unfinished=any(len(digests) > 1 for digests in files.values()),
    )


def check_dataset(root: Path, label: str) -> None:
    """Refuse a folder in which the import would disturb anything but its own earlier work."""
    require_writable(root)
    others = set(root.glob("[!.]*")) - {root / "sourcedata"}
    has_subject = (root / f"sub-{label}").exists()
    own = description(root)
    if own.get("DatasetType") == "derivative" or (others and not own):
        raise OutputError.at(root, "it holds other files; choose a new folder, or a raw dataset.")
    if has_subject and not read_import(root, label):
        raise OutputError.at(
            root, f"it has a sub-{label} from elsewhere; choose another --participant-label."
        )


class RawSubject(Owner):
    """Its record is ``imported``, which is empty before the first import."""

    def __init__(self, root: Path, label: str, is_held: bool = False) -> None:
        super().__init__(root, label, is_held)
        self.imported = read_import(self.root, label) or Imported()
        self._has_written = False

    def _save(self) -> None:
        self._require_held()
        save(self.record("import.json"), self.imported)

    @contextmanager
    def importing(self) -> Iterator[None]:
        """Until this ends well, nothing that was made from the dataset is current.

        A refusal that comes before any file is written leaves all as it was.
        """
        was_unfinished = self.imported.unfinished
        has_files = bool(self.imported.files)
        self.imported.unfinished = True
        if has_files:
            self._save()
        try:
            yield
        except DualresError as error:
            if has_files and not (self._has_written or error.may_pass):
                self.imported.unfinished = was_unfinished
                self._save()
            raise
        self.imported.unfinished = False
        self._save()

    def _task_digest(self, task: str, protocol: str, files: Mapping[str, str]) -> str:
        lesion = lesion_in_dataset(self.label)
        shared = {name for name in files if "/func/" not in name and name != lesion}
        own = {name for name in files if f"_task-{task}_" in name}
        return digest_of_values(protocol, {name: files[name] for name in shared | own})

    def _on_disk(self, contents: Mapping[str, Path | bytes]) -> dict[str, str]:
        """The digest of each file that an import of ``contents`` would replace or remove."""
        there = map(self.place, self.root.glob(f"{self.name}/*/*"))
        own = (name for name in there if name in contents or name in self.imported.files)
        return {name: digest_of(self.root / name) for name in own}

    def _require_unedited(
        self, old: Mapping[str, str], new: Mapping[str, str], taken: set[str]
    ) -> None:
        for name, digest in old.items():
            if digest not in (new.get(name), *self.imported.files.get(name, ()), *taken):
                raise OutputError.at(
                    self.root / name,
                    "this is not as the import wrote it, and would be lost; move it elsewhere. "
                    "Give a lesion with --lesion-mask, and events in the protocol.",
                )

    def write(
        self, contents: Mapping[str, Path | bytes], listing: bytes, record: Imported, owner: Owner
    ) -> None:
        """Write the subject's files, and remove those that it no longer has.

        ``record`` has the studies and the protocol. A file that someone changed is refused, unless
        the ``owner`` of the decisions has taken it as the lesion. Only then are those saved.
        """
        self._require_held()
        old = self._on_disk(contents)
        new = {name: digest_of(content) for name, content in contents.items()}
        lesions = owner.decisions.lesions.values()
        self._require_unedited(old, new, {d for each in lesions for d in each.original.values()})
        owner.save()

        # A killed import may leave either version of a file.
        record.files = {n: [own[n] for own in (old, new) if n in own] for n in old | new}
        record.tasks = {t: self._task_digest(t, own, new) for t, own in record.protocol.items()}
        record.lesion = new.get(lesion_in_dataset(self.label), "")
        record.unfinished = True
        self.imported = record
        self._has_written = True
        self._save()
        changed = {self.root / n: contents[n] for n in new if old.get(n) != new[n]}
        stale = [self.root / name for name in old if name not in new]
        publish(changed | {self.record("series.tsv"): listing}, self.record("series.tsv"), stale)
        record.files = {name: [digest] for name, digest in new.items()}

    def replace_series(self, folder: Path, files: Mapping[str, Path]) -> None:
        """Have ``folder`` hold just these files, by their paths: the copy of some series."""
        self._require_held()
        there = {p.relative_to(folder).as_posix(): digest_of(p) for p in folder.rglob("*.dcm")}
        if there.keys() == files.keys() and there == {
            name: digest_of(path) for name, path in files.items()
        }:
            return
        with writing(folder):
            shutil.rmtree(folder, ignore_errors=True)
        if files:
            copies = {folder / name: path for name, path in files.items()}
            publish(copies, max(copies))
