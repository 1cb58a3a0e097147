"""Find published masks that someone has edited. No report or export reads them, so we warn."""

import shutil
from contextlib import suppress
from pathlib import Path

import numpy as np

from ..clinical.labels import ACTIVATED, DEACTIVATED
from ..datasets.layout.paths import FitPaths
from ..errors import DataError, DualresError, MissingInputError
from ..files import digest_of, writing
from ..geometry.grids import Array, unmask
from ..geometry.resampling import nearest_on
from ..images.formats import open_image
from ..images.nifti import Frame
from ..records.findings import Summary
from ..records.fit import Fit
from ..records.store import load, load_context
from .manifest import FitEntry, state_of, stored_files

#: The outputs that are checked for edits.
_MASKS = "decision", "possible", "labels", "labels_anat"


def _differs(path: Path, frame: Frame, expected: Array, is_label_map: bool) -> bool:
    """Whether a file marks other voxels than ``expected``, or cannot be read.

    Of a label map, only activation and deactivation count.
    """
    try:
        stored = frame.from_file_order(next(open_image(path).volumes()))
    except DataError:
        return True
    if is_label_map:
        stored = stored * ((stored == ACTIVATED) | (stored == DEACTIVATED))
    return not np.array_equal(stored, expected)


def digests_of_masks(paths: FitPaths) -> list[str]:
    """Return the digests of all the files that `edited_masks` looks at."""
    files = (path for output in _MASKS for path in paths.places(output))
    return [digest_of(path) for path in files if path.is_file()]


def _is_as_published(paths: FitPaths, entry: FitEntry) -> bool:
    """Whether a fit's masks and stored files all have the digests that the manifest has."""
    if entry.masks and entry.masks == digests_of_masks(paths):
        with suppress(DualresError, OSError):
            return entry.state == state_of(stored_files(paths))
    return False


def edited_masks(paths: FitPaths, entry: FitEntry | None = None) -> list[Path]:
    """Return the masks and label maps of a fit that mark other voxels than the fit does.

    No image is opened if all files are as in ``entry``, the fit's entry in the manifest.
    """
    if entry and _is_as_published(paths, entry):
        return []
    try:
        fit = load(paths.path("fit"), Fit)
        summary = load(paths.path("summary"), Summary)
        anatomy = load_context(paths.path("context"), fit.data).anatomy
    except (DataError, MissingInputError):  # The code that uses the fit reports this error.
        return []
    marking = summary.marking_of(fit)
    frame = fit.data.header.frame
    field = marking.field
    marked = marking.marked
    signs = np.where(field.mean >= 0, ACTIVATED, DEACTIVATED) * (marked & summary.has_signal)
    labels = unmask(signs.astype(np.uint8), field.mask)
    # Each output's frame, its voxels, and whether it is a label map.
    expected = {
        "decision": (frame, unmask(marked, field.mask), False),
        "possible": (frame, unmask(field.second_tier(marked), field.mask), False),
        "labels": (frame, labels, True),
    }
    if anatomy:
        on_anatomy = nearest_on(labels, field.affine, anatomy.shape, anatomy.affine)
        expected["labels_anat"] = anatomy.frame, on_anatomy, True
    edited = []
    for output, content in expected.items():
        digests = {path: digest_of(path) for path in paths.places(output) if path.is_file()}
        one_of_each = {digest: path for path, digest in digests.items()}  # A copy is read once.
        differing = {digest for digest, path in one_of_each.items() if _differs(path, *content)}
        edited += [path for path, digest in digests.items() if digest in differing]
    return edited


def edited_words(path: Path) -> str:
    """Return the words on why an edited mask is not used, with the remedy."""
    return (
        f"{path.name} was edited by hand, and such a change reaches no report or export; take an "
        "area out or in with `dualres threshold --reject` or `--accept`. That command also "
        "restores the mask, and keeps the edited one"
    )


def require_unedited(paths: FitPaths, entry: FitEntry | None) -> None:
    """Refuse a fit of which a mask has been edited."""
    if edited := edited_masks(paths, entry):
        raise DataError.at(edited[0].parent, f"{edited_words(edited[0])}.")


def keep_edited(paths: FitPaths, folder: Path, entry: FitEntry | None = None) -> list[str]:
    """Copy a fit's edited masks to ``folder`` before they are replaced, and return warnings."""
    sentences = []
    for path in edited_masks(paths, entry):
        copy = folder / f"edited-{digest_of(path)[:8]}_{path.name}"
        with writing(copy), suppress(shutil.SameFileError):
            folder.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(path, copy)
        sentences.append(
            f"{path.name} was edited by hand. That change is not used, and is kept as {copy}; "
            "take an area out or in with `dualres threshold --reject` or `--accept`."
        )
    return sentences
