"""Check a lesion that a person gives, and keep a copy of it among the subject's records."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from ..errors import DataError
from ..files import digest_of
from ..images.formats import files_of, split_selector
from ..images.headers import peek
from ..images.lesions import read_lesion
from ..notices import Code, Notice
from .decisions import GivenLesion
from .folder import SubjectFolder
from .manifest import ImportedImage
from .owner import Owner
from .raw_subject import read_import

if TYPE_CHECKING:
    from pydicom import Dataset

    from ..scanner.lesion import DrawnLesion
    from ..scanner.lesion_series import AnatomicalSeries

#: Takes the patient's name and numbers out of a text.
Hider = Callable[[str], str]
#: The warning of a command that failed before it could keep the lesion that it was given.
NOT_SAVED = (
    "Where this run failed, --lesion-mask is not saved, and any earlier lesion still holds; give "
    "it again with the next run."
)
#: A DICOM file starts with a preamble of 128 bytes, and the letters DICM.
_DICOM_START_BYTES = 132


def _original_digests(owner: Owner, path: Path, hidden: Hider) -> dict[str, str]:
    """Return the digest of each file that was given, by its path as `Owner.place` gives it.

    A path that identifies the patient must not be stored, so such a file has its digest as its key.
    """
    digests = {}
    for file in files_of(path):
        place = owner.place(file)
        digest = digest_of(file)
        names_patient = hidden(place) != place
        digests[digest if names_patient else place] = digest
    return digests


def kept_drawing(owner: Owner, drawn: "DrawnLesion", path: Path, hidden: Hider) -> GivenLesion:
    """Keep a drawing from ``path`` as a plain mask, whose name tells nothing of the patient."""
    file = owner.add_lesion({f"{owner.name}_lesion.nii.gz": drawn.outline.to_nifti()})
    original = _original_digests(owner, path, hidden)
    return GivenLesion(file, drawn.source, original, frame=drawn.frame, series=list(drawn.series))


def drawing_of(owner: Owner, lesion: GivenLesion) -> "DrawnLesion | None":
    """Read back the drawing that `kept_drawing` kept; ``None`` if there is to be no lesion."""
    from ..scanner.lesion import DrawnLesion  # pydicom is slow to import.

    if not lesion.file:
        return None
    _, outline = read_lesion(owner.root / lesion.file, "auto")
    outline = replace(outline, drawn_on=())
    return DrawnLesion(outline, lesion.source, lesion.frame, tuple(lesion.series))


def is_dicom(path: Path) -> bool:
    """Whether a file may be DICOM. Planning systems write Structure Sets without "DICM"."""
    from ..images.dicom.folders import looks_like_dicom  # pydicom is slow to import.

    if not path.is_file() or path.suffix.lower() in (".img", ".brik"):  # Voxels without a header.
        return False
    with path.open("rb") as stream:
        return looks_like_dicom(stream.read(_DICOM_START_BYTES))


def _anatomical_series(
    folder: SubjectFolder, header: "Dataset"
) -> "tuple[list[AnatomicalSeries], list[AnatomicalSeries]]":
    """Return the anatomical series that an exam used, and those that it passed over.

    An earlier release recorded none, and knew only the series of ``header``.
    """
    from ..scanner.lesion_series import AnatomicalSeries

    record = read_import(folder.raw, folder.label)
    if not (record and record.anatomical):
        image = min(folder.raw.glob(f"{folder.name}/anat/*.nii"))
        return [AnatomicalSeries.of(header, peek(image).affine, image.name, None)], []

    def canvas(image: ImportedImage) -> AnatomicalSeries:
        file = image.file or f"series {image.number}"
        affine = np.array(image.affine)
        return AnatomicalSeries(file, affine, image.role, image.number, image.series, image.frame)

    return list(map(canvas, record.anatomical)), list(map(canvas, record.passed_over))


def _keep_for_exam(folder: SubjectFolder, path: Path) -> tuple[GivenLesion, list[Notice]]:
    """Keep a lesion for an exam, and return it with the warnings about its position.

    The lesion gets the checks of `dualres exam`, against the exam's copy of the T1w series.
    """
    from pydicom import Dataset

    from ..images.dicom.folders import read_header
    from ..images.dicom.privacy import hiding_identifiers
    from ..scanner.lesion import SeriesGrid, given_lesion
    from ..scanner.lesion_series import drawn_on, placed_among

    with hiding_identifiers("The lesion (--lesion-mask)") as known:
        header = read_header(min(folder.t1w.glob("*.dcm"))) or Dataset()
        known.learn(header)
        used, passed_over = _anatomical_series(folder, header)
        canvases = [*used, *passed_over]
        grids = [SeriesGrid(canvas.affine, canvas.series, canvas.frame) for canvas in canvases]
        given = given_lesion(path, header, known, grids)
        possible = {canvas.file for canvas in drawn_on(given, canvases)}
        for canvas in passed_over:
            if canvas.file in possible:
                raise DataError.at(
                    path,
                    f"it may be drawn on series {canvas.number}, which the exam passed over; run "
                    "`dualres exam` again with this --lesion-mask.",
                )
        drawn, notices = placed_among(given, used)
        if not drawn:
            raise DataError.at(
                path,
                "this drawing is not in the coordinates of the anatomy; draw it on series "
                f"{header.get('SeriesNumber')} of this exam, or give it to `dualres exam` with the "
                "series that it was drawn on.",
            )
        return kept_drawing(folder, drawn, path, known.hidden), notices


def read_segmentation(path: Path) -> "tuple[DrawnLesion, Hider, list[Notice]]":
    """Read a DICOM drawing for fits that have no DICOM headers to check its patient against.

    Return it with the function that hides its patient's identifiers, and a warning.
    """
    from pydicom import Dataset

    from ..images.dicom.privacy import hiding_identifiers
    from ..scanner.lesion import given_lesion

    with hiding_identifiers("The lesion (--lesion-mask)") as known:
        drawn = given_lesion(path, Dataset(), known)
    text = (
        "The lesion is from a DICOM file, and is placed by the scanner's coordinates. Nothing "
        "shows that it is of this patient and this scan; check its outline."
    )
    return drawn, known.hidden, [Notice(Code.SPACE_ASSUMED, text)]


def keep_lesion(folder: SubjectFolder, given: Path | str, xform: str) -> GivenLesion:
    """Copy a mask or a Segmentation to the subject's records. The word none stands for no lesion.

    The lesion becomes a decision only when the caller passes it to `Decisions.give_lesion`.
    """
    if given == "none":
        return GivenLesion(None)
    path = Path(given)
    if folder.has_t1w_series and any(folder.raw.glob(f"{folder.name}/anat/*.nii")):
        lesion, notices = _keep_for_exam(folder, path)
        return replace(lesion, notices=notices)
    if is_dicom(path):
        drawn, hidden, notices = read_segmentation(path)
        return replace(kept_drawing(folder, drawn, path, hidden), notices=notices)

    # A mask's name and header tell its space, so its files are kept as they are.
    image, _ = read_lesion(path, xform)
    if not image.volume.mask.any():
        raise DataError.at(path, "the mask is empty; give one that marks the region, or none.")
    files = {file.name: file.read_bytes() for file in files_of(path)}
    copy = Path(folder.add_lesion(files)).with_name(path.name)
    source = split_selector(path)[0].name
    return GivenLesion(copy.as_posix(), source, _original_digests(folder, path, hidden=str))


def lesion_kept(lesion: GivenLesion, found_source: str) -> Notice:
    """Return the notice that the saved decision is used instead of the lesion in the data."""
    decided = f"The saved lesion (from {lesion.source}) is used" if lesion.file else "None is used"
    text = (
        f"The data have a lesion in {found_source}. {decided}, as a person decided; to use the "
        "data's, give it with --lesion-mask."
    )
    return Notice(Code.LESION_KEPT, text)
