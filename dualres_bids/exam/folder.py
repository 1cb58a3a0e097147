"""A subject's output. Only this module writes or removes a fit there, and only under the lock."""

from collections.abc import Collection, Iterable
from dataclasses import replace
from functools import cache
from pathlib import Path

from ..clinical.colours import with_colours_for
from ..datasets.layout.index import entities_in
from ..datasets.layout.paths import (
    OF_POSTERIOR,
    OUTPUTS,
    BidsPaths,
    fits_of,
    sidecar,
    without_space,
)
from ..errors import MissingInputError
from ..files import digest_of, digest_of_values, publish, write_bytes, writing
from ..images.formats import files_of
from ..records.codec import encode
from ..records.findings import Failures
from ..records.store import load, save
from ..signals import uninterrupted
from ..steps.findings.publish import Contents, possible_anatomy_files, possible_derivatives
from .decisions import lesion_scope
from .earlier_folders import take_over
from .edited_masks import digests_of_masks
from .manifest import FitEntry, Manifest, state_of, stored_files
from .owner import Owner

#: Where an exam's output has its raw dataset.
RAW = "sourcedata/raw"
#: An earlier release gave the tasks this many colours in turn, and recorded none.
_EARLIER_COLOUR_COUNT = 12


def subjects_in(root: Path) -> list[str]:
    """Return the labels of all subjects of which an output has results or failures."""
    labels = set()
    for pattern in ("sub-*/**/func", "sourcedata/sub-*_manifest.json", "logs/sub-*_failures.json"):
        for path in root.glob(pattern):
            name = next(part for part in path.relative_to(root).parts if part.startswith("sub-"))
            labels.add(name.removeprefix("sub-").partition("_")[0])
    return sorted(labels)


class SubjectFolder(Owner):
    """The ``manifest`` and the decisions of one subject, and the paths of its files.

    If an earlier release wrote the folder without a manifest, one is rebuilt in memory. It is also
    saved if the subject is held.
    """

    def __init__(self, root: Path, label: str, is_held: bool = False) -> None:
        super().__init__(root, label, is_held)
        self.page = self.root / f"{self.name}.html"
        self.pdf = self.root / f"{self.name}.pdf"
        self.export = self.root / "dicom" / self.name
        self.failure_log = self.root / "logs" / f"{self.name}_failures.json"
        #: The raw dataset that `dualres exam` imported.
        self.raw = self.root / RAW
        #: An exam's copy of the DICOM series of its anatomy.
        self.t1w = self.root / "sourcedata" / "t1w" / self.name
        #: An exam's copies of its series for navigation, each in a folder with its number.
        self.navigation = self.root / "sourcedata" / "navigation" / self.name
        #: The work folder that lets an exam resume.
        self.work = self.root / ".work"
        #: An input is read once in a command, however many fits share it.
        self.digest_of_input = cache(digest_of)

        manifest_file = self.record("manifest.json")
        if manifest_file.exists():
            self.manifest = load(manifest_file, Manifest)
            self._require_decisions()
        else:
            self.manifest = Manifest()
            take_over(self)
            if is_held and self.manifest.fits:
                self.save()
        for key, entry in list(self.manifest.fits.items()):
            if entry.state and not any(map(Path.exists, stored_files(self.paths(key)))):
                del self.manifest.fits[key]  # Someone deleted it.

    def _require_decisions(self) -> None:
        """Refuse a folder that has lost the decisions with which its fits were made."""
        entries = self.manifest.fits.values()
        had_decisions = any(entry.decisions or entry.lesion for entry in entries)
        file = self.record("decisions.json")
        if had_decisions and not file.exists():
            raise MissingInputError.at(
                file,
                "it is gone, though fits were made with decisions; restore it. Or delete the "
                "manifest beside it, so that they are read from the fits, and fit again.",
            )

    @staticmethod
    def address(paths: BidsPaths) -> tuple[Path, str]:
        """Return the output folder and the label of the subject that a fit belongs to."""
        folder = paths.subject_folder
        return folder.parent.resolve(), folder.name.removeprefix("sub-")

    def paths(self, key: str) -> BidsPaths:
        """Return the paths of the fit with this key."""
        return BidsPaths.of_key(self.root, key)

    @property
    def fits(self) -> list[BidsPaths]:
        """The fits on disk, in the order of the page."""
        return fits_of(self.root / self.name)

    @property
    def has_export(self) -> bool:
        """Whether there are files in the subject's folder ``dicom/sub-X``."""
        return any(self.export.glob("*/*"))

    @property
    def has_t1w_series(self) -> bool:
        """Whether an exam has left a copy of its anatomy's DICOM series."""
        return any(self.t1w.glob("*.dcm"))

    def digests_of(self, paths: Iterable[Path]) -> dict[str, str]:
        """Return the digest of each file that reading these inputs may open, by its `place`."""
        files = (file for path in paths for file in files_of(path))
        return {self.place(file): self.digest_of_input(file) for file in files}

    def save(self) -> None:
        """Write the decisions and then the manifest.

        If the command is killed between the two, the fits merely count as out of date. An approval
        is withdrawn if the decisions or the fits have changed since it was given.
        """
        super().save()
        manifest = self.manifest
        manifest.colours = self.colours()
        if manifest.approval and manifest.approval.chosen != self.decisions_digest():
            manifest.approval.withdrawn = True
        save(self.record("manifest.json"), manifest)
        self._write_failure_log()

    def _write_failure_log(self) -> None:
        """Repeat the manifest's failures for other programs, or remove the log if it has none."""
        manifest = self.manifest
        outdated = [f"{key}_fit.npz" for key, entry in manifest.fits.items() if entry.withdrawn]
        log = Failures(manifest.failures + manifest.refusals, manifest.skipped, outdated)
        if log.errors or log.skipped or log.outdated:
            save(self.failure_log, log)
        else:
            self.failure_log.unlink(missing_ok=True)

    def colours(self) -> dict[str, int]:
        """Return each task's index in the palette, by its key without the space.

        A task keeps the colour that it has, and a new task gets one.
        """
        on_disk = [without_space(paths.key) for paths in self.fits]
        in_turn = {key: index % _EARLIER_COLOUR_COUNT for index, key in enumerate(on_disk)}
        titles = {
            without_space(key): entry.origin.title for key, entry in self.manifest.fits.items()
        }
        return with_colours_for(dict(sorted(titles.items())), self.manifest.colours or in_turn)

    def as_decided(self, key: str, entry: FitEntry) -> FitEntry:
        """Return a fit's entry as it would be if the fit had the present decisions."""
        lesion = self.lesion_digest(lesion_scope(key))
        return replace(entry, decisions=self.decisions.of(key).digest, lesion=lesion)

    def _unshared(self, places: Iterable[str], leaving: Collection[str]) -> list[Path]:
        """Return the given files that no fit needs, apart from the fits with keys in ``leaving``.

        ``places`` has the files' paths as `Owner.place` gives them.
        """
        staying = [entry for key, entry in self.manifest.fits.items() if key not in leaving]
        needed = {place for entry in staying for place in entry.files}
        # Whatever a damaged manifest says, nothing outside the subject's folder is removed.
        inside = {
            place for place in places if place.startswith(f"{self.name}/") and "/../" not in place
        }
        return [self.root / place for place in sorted(inside - needed)]

    @uninterrupted()
    def _publish(
        self, paths: BidsPaths, contents: Contents, entry: FitEntry, kept: set[str]
    ) -> None:
        """Replace a fit's files except those ``kept``, and remove the same fit in other spaces."""
        fits = self.manifest.fits
        key = paths.key
        leaving = [other for other in fits if without_space(other) == without_space(key)]
        earlier = {place for other in leaving for place in fits[other].files}
        files = kept | set(map(self.place, contents))

        # If the command is killed from here on, the manifest still knows of every file.
        interim = fits.get(key) or FitEntry(entry.origin, withdrawn="unfinished")
        fits[key] = replace(interim, files=sorted(earlier | files))
        self.save()
        stale = self._unshared(earlier - files, leaving)
        publish(contents, seal=paths.path("summary"), stale=stale)
        for other in leaving:
            del fits[other]
        fits[key] = replace(entry, files=sorted(files), state=state_of(stored_files(paths)))
        fits[key].masks = digests_of_masks(paths)
        if not kept:  # It is a new fit, and not only a new decision.
            fits[key].posterior = digest_of(paths.path("fit"))
        self.save()

    def publish_fit(self, paths: BidsPaths, contents: Contents, entry: FitEntry) -> None:
        """Publish all of a new fit's files or none, and remove those that only the old fit had."""
        self._publish(paths, contents, entry, kept=set())

    def publish_conclusion(
        self, paths: BidsPaths, contents: Contents, entry: FitEntry, relabelled: str | None
    ) -> None:
        """Replace the files that follow from a fit's decisions, and keep those of its posterior.

        ``relabelled`` names the anatomical image whose labels are replaced too, if any are.
        """
        renewed = possible_derivatives(paths, OUTPUTS.keys() - OF_POSTERIOR.keys())
        if relabelled:
            renewed |= possible_anatomy_files(paths, relabelled)
        kept = {*entry.files, self.place(paths.path("fit"))} - set(map(self.place, renewed))
        unchanged = {path for path, source in contents.items() if source == path}
        kept |= set(map(self.place, unchanged))
        new = {path: source for path, source in contents.items() if path not in unchanged}
        self._publish(paths, new, entry, kept)

    def remove_fit(self, key: str) -> None:
        """Remove a fit's files, its summary first. Its decisions stay."""
        self._require_held()
        paths = self.paths(key)
        entry = self.manifest.fits.get(key)
        places = [self.place(path) for path in possible_derivatives(paths, OUTPUTS)]
        if entry:
            places += entry.files
        files = self._unshared(places, [key])
        for path in (paths.path("summary"), *files):
            with writing(path):
                path.unlink(missing_ok=True)
        self.manifest.fits.pop(key, None)
        self.save()

    def replace_shared(self, contents: Contents, earlier: Iterable[Path]) -> None:
        """Replace the ``earlier`` maps that combine several fits, such as conjunction masks."""
        self._require_held()
        for image in earlier:
            for path in (image, sidecar(image)):
                with writing(path):
                    path.unlink(missing_ok=True)
        if contents:
            publish(contents, seal=next(iter(contents)))

    def write_page(self, page: bytes, pdf: bytes | None = None) -> None:
        """Replace the page, and the PDF if there is a new ``pdf``.

        The old page is removed first, so that it never stands beside a newer PDF.
        """
        self._require_held()
        if pdf:
            publish({self.pdf: pdf, self.page: page}, seal=self.page)
        else:
            write_bytes(self.page, page)

    @property
    def keys(self) -> list[str]:
        """The keys of the fits on disk, and then of any others in the manifest."""
        return list(dict.fromkeys([*(paths.key for paths in self.fits), *self.manifest.fits]))

    def states(self) -> dict[str, str]:
        """Return the state of each fit on disk, by its key."""
        return {paths.key: state_of(stored_files(paths)) for paths in self.fits}

    def decisions_digest(self) -> str:
        """Return a digest that changes with any decision, and with any fit that is published."""
        states = {key: entry.state for key, entry in self.manifest.fits.items()}
        return digest_of_values(encode(self.decisions), states)

    def page_digests(self) -> dict[str, str]:
        """Return the digests of what an up-to-date page shows: fits, findings and approval."""
        records = {"findings": self.decisions.findings, "approval": self.manifest.approval}
        digests = {
            name: digest_of_values(encode(record)) for name, record in records.items() if record
        }
        return self.states() | digests

    def tasks(self) -> set[str | None]:
        """Return the tasks of the fits on disk and in the manifest."""
        return {entities_in(key).get("task") for key in self.keys}
