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
    """Return the record of a subject's import into the dataset ``root``, if it has one."""
    file = root / "sourcedata" / f"sub-{label}_import.json"
    if not file.exists():
        return None
    stored = read_json(file)
    if "FormatVersion" in stored:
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
    dataset_description = description(root)
    is_derivative = dataset_description.get("DatasetType") == "derivative"
    has_files_but_no_description = others and not dataset_description
    if is_derivative or has_files_but_no_description:
        raise OutputError.at(root, "it holds other files; choose a new folder, or a raw dataset.")
    if has_subject and not read_import(root, label):
        raise OutputError.at(
            root, f"it has a sub-{label} from elsewhere; choose another --participant-label."
        )


class RawSubject(Owner):
    """The only writer of a subject's files in an imported dataset.

    ``imported`` is the record of the latest import, and is empty before the first.
    """

    def __init__(self, root: Path, label: str, is_held: bool = False) -> None:
        super().__init__(root, label, is_held)
        self.imported = read_import(self.root, label) or Imported()
        self._has_written = False

    def _save(self) -> None:
        self._require_held()
        save(self.record("import.json"), self.imported)

    @contextmanager
    def importing(self) -> Iterator[None]:
        """Mark the import as unfinished until the block succeeds. Meanwhile no fit is current.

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
            refused_before_writing = not self._has_written and not error.may_pass
            if has_files and refused_before_writing:
                self.imported.unfinished = was_unfinished
                self._save()
            raise
        self.imported.unfinished = False
        self._save()

    def _task_digest(self, task: str, protocol: str, files: Mapping[str, str]) -> str:
        """Digest a task's protocol, its runs, and the files that all tasks share but the lesion."""
        lesion = lesion_in_dataset(self.label)
        shared = {name for name in files if "/func/" not in name and name != lesion}
        of_task = {name for name in files if f"_task-{task}_" in name}
        return digest_of_values(protocol, {name: files[name] for name in shared | of_task})

    def _on_disk(self, contents: Mapping[str, Path | bytes]) -> dict[str, str]:
        """Return the digest of each file that an import of ``contents`` would replace or remove."""
        present = map(self.place, self.root.glob(f"{self.name}/*/*"))
        affected = (name for name in present if name in contents or name in self.imported.files)
        return {name: digest_of(self.root / name) for name in affected}

    def _require_unedited(
        self, old: Mapping[str, str], new: Mapping[str, str], lesion_digests: set[str]
    ) -> None:
        """Refuse to lose a file that no import wrote, unless it has been kept as a lesion."""
        for name, digest in old.items():
            recorded = self.imported.files.get(name, ())
            if digest not in (new.get(name), *recorded, *lesion_digests):
                raise OutputError.at(
                    self.root / name,
                    "this is not as the import wrote it, and would be lost; move it elsewhere. "
                    "Give a lesion with --lesion-mask, and events in the protocol.",
                )

    def write(
        self, contents: Mapping[str, Path | bytes], listing: bytes, record: Imported, owner: Owner
    ) -> None:
        """Write the subject's files, and remove those that it no longer has.

        ``listing`` is the table of series, and ``record`` has the studies and the protocol. A file
        that someone changed is refused, unless the ``owner`` of the decisions has taken it as the
        lesion. The decisions are saved only after that check.
        """
        self._require_held()
        old = self._on_disk(contents)
        new = {name: digest_of(content) for name, content in contents.items()}
        lesions = owner.decisions.lesions.values()
        lesion_digests = {digest for lesion in lesions for digest in lesion.original.values()}
        self._require_unedited(old, new, lesion_digests)
        owner.save()

        # A killed import may leave either version of a file.
        record.files = {
            name: [version[name] for version in (old, new) if name in version] for name in old | new
        }
        record.tasks = {
            task: self._task_digest(task, protocol, new)
            for task, protocol in record.protocol.items()
        }
        record.lesion = new.get(lesion_in_dataset(self.label), "")
        record.unfinished = True
        self.imported = record
        self._has_written = True
        self._save()

        changed = {self.root / name: contents[name] for name in new if old.get(name) != new[name]}
        stale = [self.root / name for name in old if name not in new]
        listing_file = self.record("series.tsv")
        publish(changed | {listing_file: listing}, seal=listing_file, stale=stale)
        record.files = {name: [digest] for name, digest in new.items()}  # `importing` saves this.

    def replace_series(self, folder: Path, files: Mapping[str, Path]) -> None:
        """Make ``folder`` hold copies of just these DICOM ``files``, by their paths in it."""
        self._require_held()
        present = {
            path.relative_to(folder).as_posix(): digest_of(path) for path in folder.rglob("*.dcm")
        }
        if present.keys() == files.keys():  # Otherwise the new files need not be read.
            wanted = {name: digest_of(path) for name, path in files.items()}
            if present == wanted:
                return
        with writing(folder):
            shutil.rmtree(folder, ignore_errors=True)
        if files:
            copies = {folder / name: path for name, path in files.items()}
            publish(copies, seal=max(copies))
