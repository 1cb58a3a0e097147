"""A person approves a subject's maps, which makes the PDF and the export (docs/clinic/review.md)."""

import unicodedata
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path

from pydicom import Dataset

from ..errors import DataError, DualresError, ParameterError, UnseenError
from ..files import digest_of_values
from ..images.dicom.folders import read_header
from ..images.dicom.privacy import silenced
from ..reports.pages.pdf import lacking_letters
from .currency import current_result, edited_findings, shown_code, title_in, why_outdated
from .exports import export_subject
from .folder import SubjectFolder
from .manifest import Approval, Signature
from .masks import require_unedited
from .pages import write_subject_report

_LONGEST_NAME = 64
_PATIENT = "PatientName", "PatientID"


@dataclass(frozen=True)
class Exporting:
    """The folder of the series to export on, unless that is the exam's own."""

    dicom: Path | None = None
    check_placement: bool = True


def _header_in(series: Path) -> Dataset | None:
    for path in filter(Path.is_file, sorted(series.rglob("*"))):
        with silenced(), suppress(DualresError):
            if (header := read_header(path)) and "SeriesInstanceUID" in header:
                return header
    return None


def patient_header(folder: SubjectFolder, exporting: Exporting) -> Dataset | None:
    """A header with the patient under whom an export would be filed, or under whom one was."""
    own = _header_in(folder.t1w) or _header_in(folder.export / "report")
    given = _header_in(exporting.dicom) if exporting.dicom else None
    with silenced():
        differs = own and given and any(own.get(key) != given.get(key) for key in _PATIENT)
    if differs:
        raise DataError(
            "The series of --dicom has another patient's name or ID than this output's own; give "
            "this patient's."
        )
    return given or own


def findings_warning(folder: SubjectFolder) -> str:
    """A sentence, if the PDF cannot have the edited findings as they were typed."""
    findings = folder.decisions.findings
    lacking = lacking_letters(findings.text) if findings else ""
    return (
        f"The PDF has question marks for these letters of the findings: {lacking}"
        if lacking
        else ""
    )


def _signature(name: str) -> Signature:
    name = " ".join(unicodedata.normalize("NFC", name).split())
    is_name = any(map(str.isalpha, name)) and name.isprintable()
    if not is_name or len(name) > _LONGEST_NAME:
        raise ParameterError(f"An approval needs your name, in at most {_LONGEST_NAME} letters.")
    if lacking := lacking_letters(name):
        raise ParameterError(
            f"The PDF cannot show {lacking}; write your name in Latin, Greek or Cyrillic letters."
        )
    return Signature(name, datetime.now().astimezone().isoformat(timespec="seconds"))


def _require_approvable(folder: SubjectFolder, shown: str | None) -> None:
    if shown is not None and shown != shown_code(folder):
        raise UnseenError(
            "Nothing was approved, since the results have changed since they were shown; look at "
            "them again."
        )
    if not folder.fits:
        raise DataError.at(folder.root, "it holds no finished fit; see `dualres status`.")
    for names in folder.fits:
        if reason := why_outdated(folder, names.key):
            title = title_in(folder, names.key)
            raise DataError(f"Nothing was approved, since {title} is out of date: {reason}.")
        require_unedited(names, folder.manifest.fits.get(names.key))
    if folder.decisions.findings and edited_findings(folder) is None:
        raise DataError(
            "Nothing was approved, since the findings were edited before the maps last changed; "
            "check them in `dualres review`, or drop them with `dualres forget --only findings`."
        )


def _source(folder: SubjectFolder, exporting: Exporting) -> Path | None:
    """The series to export on; or none, if there is to be no export."""
    if not any(current_result(folder, names).usable for names in folder.fits):
        return None
    if exporting.dicom or any(folder.t1w.glob("*.dcm")):
        return exporting.dicom or folder.t1w
    if any(folder.export.glob("*/*")):
        raise ParameterError(
            "Nothing was approved, since the export must be made again, and this output has no "
            "copy of the T1w series; give that with --dicom."
        )
    return None


def approve(folder: SubjectFolder, name: str, shown: str | None, exporting: Exporting) -> list[str]:
    """Approve the results, if they are those with the code ``shown``. Return what was done."""
    signature = _signature(name)
    _require_approvable(folder, shown)
    patient_header(folder, exporting)  # Refuses another patient's series.
    shown = shown_code(folder)
    revision = f"r0-{digest_of_values(shown, signature.time)[:4]}"
    content = ""
    outcome = ["There is no export, since there is no T1w series or no usable map."]
    if source := _source(folder, exporting):
        keys = [names.key for names in folder.fits]
        export = export_subject(folder, keys, source, exporting.check_placement, None, signature)
        revision = export.revision
        content = export.content
        written = f"The export has {len(export.files)} files in {folder.place(folder.export)}."
        outcome = [written, *export.left_out, "Nothing was sent."]
    folder.manifest.approval = Approval(signature, revision, shown, folder.chosen(), content)
    folder.save()
    write_subject_report(folder, cores=None)
    return [signature.words(revision), *outcome, *filter(None, [findings_warning(folder)])]
