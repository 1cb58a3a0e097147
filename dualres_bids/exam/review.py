"""What a reader does in a review.

Each decision comes with the digests of what the reader's page showed (`Seen`), and is refused if
the results that it concerns have changed since.
"""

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
from .approval import ExportSettings, approve, patient_header
from .conjunctions import write_conjunctions
from .console import Console
from .deciding import DecisionRequest, save_decisions
from .decisions import EditedFindings, lesion_scope
from .folder import SubjectFolder
from .history import step, undo, undoable_steps
from .pages import (
    ReportContents,
    publish_report,
    renew_group_report,
    update_page_status,
    with_status,
)
from .staleness import current_approval, maps_code, shown_code, title_in

#: The command that the lock names while a review holds it.
REVIEW_COMMAND = "dualres review"
#: The longest findings that a reader may write.
_MAX_FINDINGS_CHARACTERS = 20_000
#: The name of an uploaded file must be shorter than this.
_FILE_NAME_LIMIT_BYTES = 200
#: The endings of files that go with a mask's header, and are not opened themselves.
_COMPANION_ENDINGS = ".img", ".brik", ".raw", ".gz", ".json", ".tsv"


@dataclass(frozen=True)
class Seen:
    """The digests of what a page shows. The page's scripts read these fields by their names.

    - ``shown`` is the `shown_code`, and ``maps`` the `maps_code`.
    - ``fits`` has the state of each fit, by its key.
    - ``findings`` is the digest of the edited findings.
    - ``standing`` changes with ``shown``, and also with the approval and the exports.
    """

    shown: str
    maps: str
    fits: dict[str, str]
    findings: str
    standing: str

    @classmethod
    def of(cls, folder: SubjectFolder) -> "Seen":
        """Return the digests of the folder as it is."""
        shown = shown_code(folder)
        manifest = folder.manifest
        findings = folder.decisions.findings
        records = [manifest.approval, *manifest.exports, *manifest.refusals]
        return cls(
            shown,
            maps_code(folder),
            folder.states(),
            digest_of_values(findings and findings.text),
            digest_of_values(shown, [encode(record) for record in records if record]),
        )


def _is_header(name: str) -> bool:
    """Whether a file of this name is the one to open, among the files of a mask."""
    return name.lower().endswith(".nii.gz") or not name.lower().endswith(_COMPANION_ENDINGS)


def _stored_upload(files: Mapping[str, bytes], work: Path) -> Path:
    """Write a lesion's files under their bare names, and return the one to open."""
    bare_names = [PureWindowsPath(name).name.lstrip(".") for name in files]
    for name in bare_names:
        if not (name and name.isprintable() and len(name.encode()) < _FILE_NAME_LIMIT_BYTES):
            raise ParameterError("This file's name cannot be used; give it a short and plain one.")
    written = [
        write_bytes(work / name, content)
        for name, content in zip(bare_names, files.values(), strict=True)
    ]
    headers = [path for path in written if _is_header(path.name)] if len(written) > 1 else written
    if len(headers) != 1:
        raise ParameterError("Give one lesion: one file, or a header with the file of its voxels.")
    if any(file.resolve().parent != work.resolve() for file in files_of(headers[0])):
        raise DataError.at(headers[0], "it names a file elsewhere; save it as one file.")
    return headers[0]


@dataclass(frozen=True)
class Review:
    """The review of the subject ``label`` in the output ``root``. It keeps nothing in memory.

    A decision returns a sentence for the reader. It raises `BusyError` while another command has
    the subject's lock, and `UnseenError` if what it is about has changed since it was seen.
    """

    root: Path
    label: str
    export_settings: ExportSettings = field(default_factory=ExportSettings)
    console: Console = field(default_factory=Console)

    def folder(self) -> SubjectFolder:
        """Load the subject as it is now, without its lock and so only to be read."""
        return SubjectFolder(self.root, self.label)

    @contextmanager
    def _held(self) -> Iterator[SubjectFolder]:
        with SubjectFolder.held(
            self.root, self.label, REVIEW_COMMAND, Console(), wait=False
        ) as folder:
            yield folder

    def _patient(self, folder: SubjectFolder) -> str:
        with silenced():
            header = patient_header(folder, self.export_settings)
            return patient_words(header) if header else "No name: this output has no DICOM series"

    def _contents(self, folder: SubjectFolder) -> tuple[ReportContents, Seen]:
        """Return what the page is made from, and its digests.

        No lock is taken, so the page can be read while a long command is at work. If the results
        change while they are read, this raises `BusyError`.
        """
        allowed_roots = folder.root, (folder.root / folder.name).resolve()
        for paths in folder.fits:
            report = paths.path("report").resolve()
            if not any(report.is_relative_to(root) for root in allowed_roots):
                raise DataError.at(folder.root, "a report in it is a link to elsewhere; copy it.")
        seen = Seen.of(folder)
        contents = ReportContents.of(folder)
        if Seen.of(self.folder()) != seen:
            raise BusyError("The results are changing at this moment; try again.")
        return contents, seen

    def page(self, has: Collection[str] = ()) -> bytes:
        """Render the page, without the volumes that the browser already ``has``."""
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
        return with_status(contents.page(live), folder, is_new=True)

    def pdf(self) -> bytes:
        """Render the PDF of the results as they are."""
        contents, _ = self._contents(self.folder())
        return contents.pdf()

    def renew_reports(self) -> bool:
        """Renew the saved page and the PDF, and return whether that was done.

        Both are rendered without the lock, so that no decision waits for them. They are not saved
        if the subject is in use or has changed by then.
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
        """Hold the subject, and refuse unless these fits are as they were ``seen``."""
        with self._held() as folder:
            states = folder.states()
            for key in keys:
                if key not in states or states[key] != seen.fits.get(key):
                    raise UnseenError(
                        "That was not saved, since this task was changed elsewhere. The page now "
                        "shows it as it is; look at it, and decide again."
                    )
            yield folder

    def _decide(
        self, folder: SubjectFolder, keys: Sequence[str], request: DecisionRequest, words: str
    ) -> str:
        with step(folder, words):
            save_decisions(folder, keys, request, self.console)
        return f"Saved: {words}."

    def set_threshold(self, seen: Seen, key: str, k1: float) -> str:
        """Give the fit with this key another k1."""
        if not math.isfinite(k1):
            raise ParameterError("k1 must be a number.")
        with self._with_seen_fits([key], seen) as folder:
            words = f"k1 = {k1:g} for {title_in(folder, key)}"
            return self._decide(folder, [key], DecisionRequest({"k1": k1}), words)

    def edit_area(self, seen: Seen, key: str, number: int, reject: bool) -> str:
        """Reject the area with this number, or else accept it."""
        area = [str(number)]
        request = DecisionRequest(reject=area) if reject else DecisionRequest(accept=area)
        action = "rejected" if reject else "accepted"
        with self._with_seen_fits([key], seen) as folder:
            words = f"area {number} of {title_in(folder, key)} {action}"
            return self._decide(folder, [key], request, words)

    def give_lesion(self, seen: Seen, keys: Sequence[str], files: Mapping[str, bytes]) -> str:
        """Give these fits the lesion in the ``files``, which are by their names."""
        if len(set(map(lesion_scope, keys))) != 1:
            raise ParameterError(
                "These tasks are of several sessions, and surgery may lie between them; give each "
                "its lesion with `dualres threshold --lesion-mask`."
            )
        with self._with_seen_fits(keys, seen) as folder, scratch() as work:
            try:
                request = DecisionRequest({"lesion_mask": _stored_upload(files, work)})
                return self._decide(folder, keys, request, "a new lesion")
            except DualresError as error:  # Keep the scratch folder's path out of the message.
                raise type(error)(str(error).replace(f"{work}/", "")) from None

    def set_findings(self, seen: Seen, text: str, maps: str, continues: bool) -> str:
        """Save the reader's findings. An empty ``text`` brings the draft back.

        ``maps`` is the `maps_code` that they were written for. With ``continues``, this is undone
        together with the last edit of the findings.
        """
        if len(text) > _MAX_FINDINGS_CHARACTERS:
            raise ParameterError(
                f"The findings have over {_MAX_FINDINGS_CHARACTERS} letters; cut them."
            )
        with self._held() as folder:
            if Seen.of(folder).findings != seen.findings:
                raise UnseenError("Your findings were not saved, since they were edited elsewhere.")
            words = "the edited findings" if text.strip() else "the draft as the findings"
            with step(folder, words, continues):
                folder.decisions.findings = EditedFindings(text, maps) if text.strip() else None
                folder.save()
                update_page_status(folder)
        return f"Saved: {words}."

    def undo(self, seen: Seen) -> str:
        """Take back the last step, which the reader must have seen."""
        with self._held() as folder:
            if shown_code(folder) != seen.shown:
                raise UnseenError("Nothing was undone, since the exam was changed elsewhere.")
            return f"Undone: {undo(folder, self.console)}."

    def approve(self, seen: Seen, name: str) -> str:
        """Approve the results, unless they have changed since they were ``seen``."""
        with self._held() as folder:
            return " ".join(approve(folder, name, seen.shown, self.export_settings))
