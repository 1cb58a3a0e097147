"""Approve a subject's maps, which makes the PDF and the export (docs/reference/decisions.md)."""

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
from .edited_masks import require_unedited
from .exports import export_subject
from .folder import SubjectFolder
from .manifest import Approval, Signature
from .pages import write_subject_report
from .staleness import current_result, edited_findings, shown_code, title_in, why_outdated

#: The longest name that a person may sign with.
_MAX_NAME_CHARACTERS = 64
#: The DICOM attributes in which the series of --dicom must agree with the output's.
_PATIENT_ATTRIBUTES = "PatientName", "PatientID"


@dataclass(frozen=True)
class ExportSettings:
    """How an approval exports. ``dicom`` is the series to export on, if not the exam's copy."""

    dicom: Path | None = None
    check_placement: bool = True


def _first_header(series: Path) -> Dataset | None:
    """Return the header of the first file of a DICOM series below that folder, if there is one."""
    for path in filter(Path.is_file, sorted(series.rglob("*"))):
        with silenced(), suppress(DualresError):
            header = read_header(path)
            if header and "SeriesInstanceUID" in header:
                return header
    return None


def patient_header(folder: SubjectFolder, export_settings: ExportSettings) -> Dataset | None:
    """Return a DICOM header that names the patient under whom the export is, or would be, filed.

    A series of ``--dicom`` with another name or ID than the output's is refused.
    """
    stored = _first_header(folder.t1w) or _first_header(folder.export / "report")
    given = _first_header(export_settings.dicom) if export_settings.dicom else None
    if stored and given:
        with silenced():
            differs = any(stored.get(name) != given.get(name) for name in _PATIENT_ATTRIBUTES)
        if differs:
            raise DataError(
                "The series of --dicom has another patient's name or ID than this output's own; "
                "give this patient's."
            )
    return given or stored


def findings_warning(folder: SubjectFolder) -> str:
    """Return a warning if the PDF's fonts lack letters of the edited findings; else nothing."""
    findings = folder.decisions.findings
    lacking = lacking_letters(findings.text) if findings else ""
    if not lacking:
        return ""
    return f"The PDF has question marks for these letters of the findings: {lacking}"


def _signature(name: str) -> Signature:
    """Sign with ``name`` at this moment. A name that the PDF could not show is refused."""
    name = " ".join(unicodedata.normalize("NFC", name).split())
    is_name = any(map(str.isalpha, name)) and name.isprintable()
    if not is_name or len(name) > _MAX_NAME_CHARACTERS:
        raise ParameterError(
            f"An approval needs your name, in at most {_MAX_NAME_CHARACTERS} letters."
        )
    if lacking := lacking_letters(name):
        raise ParameterError(
            f"The PDF cannot show {lacking}; write your name in Latin, Greek or Cyrillic letters."
        )
    return Signature(name, datetime.now().astimezone().isoformat(timespec="seconds"))


def _require_approvable(folder: SubjectFolder, shown: str | None) -> None:
    """Refuse results that have changed since they were ``shown``, are out of date or are edited."""
    if shown is not None and shown != shown_code(folder):
        raise UnseenError(
            "Nothing was approved, since the results have changed since they were shown; look at "
            "them again."
        )
    if not folder.fits:
        raise DataError.at(folder.root, "it holds no finished fit; see `dualres status`.")
    for paths in folder.fits:
        if reason := why_outdated(folder, paths.key):
            title = title_in(folder, paths.key)
            raise DataError(f"Nothing was approved, since {title} is out of date: {reason}.")
        require_unedited(paths, folder.manifest.fits.get(paths.key))
    if folder.decisions.findings and edited_findings(folder) is None:
        raise DataError(
            "Nothing was approved, since the findings were edited before the maps last changed; "
            "check them in `dualres review`, or drop them with `dualres forget --only findings`."
        )


def _series_to_export_on(folder: SubjectFolder, export_settings: ExportSettings) -> Path | None:
    """Return the folder of the series to export on, or ``None`` if there is to be no export."""
    if not any(current_result(folder, paths).usable for paths in folder.fits):
        return None
    if export_settings.dicom or folder.has_t1w_series:
        return export_settings.dicom or folder.t1w
    if folder.has_export:
        raise ParameterError(
            "Nothing was approved, since the export must be made again, and this output has no "
            "copy of the T1w series; give that with --dicom."
        )
    return None


def approve(
    folder: SubjectFolder, name: str, shown: str | None, export_settings: ExportSettings
) -> list[str]:
    """Approve the results, export them and renew the PDF. Return sentences on what was done.

    ``shown`` is the `shown_code` of the page that the person looked at, or ``None`` if it is not to
    be checked.
    """
    signature = _signature(name)
    _require_approvable(folder, shown)
    patient_header(folder, export_settings)  # Refuses another patient's series.
    shown = shown_code(folder)
    # These three values are kept if there is no export.
    revision = f"r0-{digest_of_values(shown, signature.time)[:4]}"
    content = ""
    outcome = ["There is no export, since there is no T1w series or no usable map."]
    if source := _series_to_export_on(folder, export_settings):
        keys = [paths.key for paths in folder.fits]
        export = export_subject(
            folder, keys, source, export_settings.check_placement, None, signature
        )
        revision = export.revision
        content = export.content
        written = f"The export has {len(export.files)} files in {folder.place(folder.export)}."
        outcome = [written, *export.left_out, "Nothing was sent."]
    folder.manifest.approval = Approval(
        signature, revision, shown, folder.decisions_digest(), content
    )
    folder.save()
    write_subject_report(folder, cores=None)
    if warning := findings_warning(folder):
        outcome.append(warning)
    return [signature.words(revision), *outcome]
