"""What a reader does in a review. Each decision comes with what the reader has seen."""

import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path, PureWindowsPath

from ..errors import BusyError, DataError, DualresError, ParameterError, UnseenError
from ..files import digest_of_values, scratch, write_bytes
from ..images.dicom.privacy import silenced
from ..images.formats import files_of
from ..records.codec import encode
from ..reports.dicom.series import patient_words
from ..reports.pages.patient import Live
from ..resources import workers_for
from .approval import Exporting, approve, patient_header
from .conjunctions import write_conjunctions
from .console import Console
from .currency import current_approval, maps_code, shown_code, title_in
from .deciding import Wish, save_wish
from .decisions import EditedFindings, site_of
from .folder import SubjectFolder
from .history import step, undo, undoable_steps
from .pages import Contents, post_standing, publish_report, renew_group_report, with_standing

_COMMAND = "dualres review"
_LONGEST_FINDINGS = 20_000
#: The endings of files that go with a mask's header, and are not opened themselves.
_COMPANIONS = ".img", ".brik", ".raw", ".gz", ".json", ".tsv"


@dataclass(frozen=True)
class Seen:
    """Digests of what a page shows: of all, of the maps, of each fit, and of edited findings.

    ``standing`` also changes with the approval and the exports.
    """

    shown: str
    maps: str
    fits: dict[str, str]
    findings: str
    standing: str

    @classmethod
    def of(cls, folder: SubjectFolder) -> "Seen":
        """Those of the folder as it is."""
        shown = shown_code(folder)
        manifest = folder.manifest
        findings = folder.decisions.findings
        others = [manifest.approval, *manifest.exports, *manifest.refusals]
        return cls(
            shown,
            maps_code(folder),
            folder.states(),
            digest_of_values(findings and findings.text),
            digest_of_values(shown, [encode(each) for each in others if each]),
        )


def _is_header(name: str) -> bool:
    return name.lower().endswith(".nii.gz") or not name.lower().endswith(_COMPANIONS)


def _stored_upload(files: Mapping[str, bytes], work: Path) -> Path:
    """Write a lesion's files under their bare names, and return the one to open."""
    names = [PureWindowsPath(name).name.lstrip(".") for name in files]
    if not all(name and name.isprintable() and len(name.encode()) < 200 for name in names):
        raise ParameterError("This file's name cannot be used; give it a short and plain one.")
    paths = list(map(write_bytes, map(work.joinpath, names), files.values()))
    headers = [path for path in paths if _is_header(path.name)] if paths[1:] else paths
    if len(headers) != 1:
        raise ParameterError("Give one lesion: one file, or a header with the file of its voxels.")
    if any(file.resolve().parent != work.resolve() for file in files_of(headers[0])):
        raise DataError.at(headers[0], "it names a file elsewhere; save it as one file.")
    return headers[0]


@dataclass(frozen=True)
class Review:
    """That of the subject ``label`` in the output ``root``. It keeps nothing in memory.

    A decision returns a sentence for the reader. It raises `BusyError` while another command has
    the subject, and `UnseenError` if what it is about has changed since it was seen.
    """

    root: Path
    label: str
    exporting: Exporting = field(default_factory=Exporting)
    console: Console = field(default_factory=Console)

    def folder(self) -> SubjectFolder:
        """The subject as it is now, to be read."""
        return SubjectFolder(self.root, self.label)

    @contextmanager
    def _held(self) -> Iterator[SubjectFolder]:
        with SubjectFolder.held(self.root, self.label, _COMMAND, Console(), wait=False) as folder:
            yield folder

    def _patient(self, folder: SubjectFolder) -> str:
        with silenced():
            header = patient_header(folder, self.exporting)
            return patient_words(header) if header else "No name: this output has no DICOM series"

    def _contents(self, folder: SubjectFolder) -> tuple[Contents, Seen]:
        """No lock is held, so that a long run hides nothing. What changes meanwhile is refused."""
        for path in (names.path("report").resolve() for names in folder.fits):
            homes = folder.root, (folder.root / folder.name).resolve()
            if not any(map(path.is_relative_to, homes)):
                raise DataError.at(folder.root, "a report in it is a link to elsewhere; copy it.")
        seen = Seen.of(folder)
        contents = Contents.of(folder)
        if Seen.of(self.folder()) != seen:
            raise BusyError("The results are changing at this moment; try again.")
        return contents, seen

    def page(self, has: Collection[str] = ()) -> bytes:
        """The page, without the volumes that the browser ``has``."""
        folder = self.folder()
        contents, seen = self._contents(folder)
        steps = undoable_steps(folder)
        findings = folder.decisions.findings
        live = Live(
            patient=self._patient(folder),
            seen=vars(seen),
            undoable=steps[-1].words if steps else "",
            is_approved=bool(current_approval(folder)),
            findings=findings.text if findings else None,
            findings_maps=findings.maps if findings else seen.maps,
            has=has,
        )
        return with_standing(contents.page(live), folder, is_new=True)

    def pdf(self) -> bytes:
        """The PDF of the results as they are."""
        return self._contents(self.folder())[0].pdf()

    def renew_reports(self) -> bool:
        """Bring the saved page and the PDF in line, unless something else is under way.

        They are drawn without the lock, so that no decision waits for them.
        """
        with suppress(BusyError), workers_for(1):
            contents, seen = self._contents(self.folder())
            page = contents.page()
            pdf = contents.pdf()
            with self._held() as folder:
                if Seen.of(folder) == seen:
                    write_conjunctions(folder, contents.results)
                    publish_report(folder, page, pdf)
                    renew_group_report(folder)
                    return True
        return False

    @contextmanager
    def _with_seen_fits(self, keys: Sequence[str], seen: Seen) -> Iterator[SubjectFolder]:
        with self._held() as folder:
            states = folder.states()
            for key in keys:
                if key not in states or states[key] != seen.fits.get(key):
                    raise UnseenError(
                        "That was not saved, since this task was changed elsewhere. The page now "
                        "shows it as it is; look at it, and decide again."
                    )
            yield folder

    def _decide(self, folder: SubjectFolder, keys: Sequence[str], wish: Wish, words: str) -> str:
        with step(folder, words):
            save_wish(folder, keys, wish, self.console)
        return f"Saved: {words}."

    def set_threshold(self, seen: Seen, key: str, k1: float) -> str:
        """Give the fit with this key another k1."""
        if not math.isfinite(k1):
            raise ParameterError("k1 must be a number.")
        with self._with_seen_fits([key], seen) as folder:
            words = f"k1 = {k1:g} for {title_in(folder, key)}"
            return self._decide(folder, [key], Wish({"k1": k1}), words)

    def edit_area(self, seen: Seen, key: str, number: int, reject: bool) -> str:
        """Take an area out or in."""
        area = [str(number)]
        wish, done = (Wish(reject=area), "rejected") if reject else (Wish(accept=area), "accepted")
        with self._with_seen_fits([key], seen) as folder:
            words = f"area {number} of {title_in(folder, key)} {done}"
            return self._decide(folder, [key], wish, words)

    def give_lesion(self, seen: Seen, keys: Sequence[str], files: Mapping[str, bytes]) -> str:
        """Give these fits the lesion in the ``files``, which are by their names."""
        if len(set(map(site_of, keys))) != 1:
            raise ParameterError(
                "These tasks are of several sessions, and surgery may lie between them; give each "
                "its lesion with `dualres threshold --lesion-mask`."
            )
        with self._with_seen_fits(keys, seen) as folder, scratch() as work:
            try:
                wish = Wish({"lesion_mask": _stored_upload(files, work)})
                return self._decide(folder, keys, wish, "a new lesion")
            except DualresError as error:  # The reader knows nothing of that folder.
                raise type(error)(str(error).replace(f"{work}/", "")) from None

    def set_findings(self, seen: Seen, text: str, maps: str, continues: bool) -> str:
        """Keep a ``text`` that was written for these ``maps``. An empty one gives the draft."""
        if len(text) > _LONGEST_FINDINGS:
            raise ParameterError(f"The findings have over {_LONGEST_FINDINGS} letters; cut them.")
        with self._held() as folder:
            if Seen.of(folder).findings != seen.findings:
                raise UnseenError("Your findings were not saved, since they were edited elsewhere.")
            words = "the edited findings" if text.strip() else "the draft as the findings"
            with step(folder, words, continues):
                folder.decisions.findings = EditedFindings(text, maps) if text.strip() else None
                folder.save()
                post_standing(folder)
        return f"Saved: {words}."

    def undo(self, seen: Seen) -> str:
        """Take back the last step, which the reader must have seen."""
        with self._held() as folder:
            if shown_code(folder) != seen.shown:
                raise UnseenError("Nothing was undone, since the exam was changed elsewhere.")
            return f"Undone: {undo(folder, self.console)}."

    def approve(self, seen: Seen, name: str) -> str:
        """Approve just what was seen."""
        with self._held() as folder:
            return " ".join(approve(folder, name, seen.shown, self.exporting))
