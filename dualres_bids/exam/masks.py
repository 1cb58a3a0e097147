"""Published masks that someone has edited. Nothing reads them back, so that must be said."""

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
from .manifest import Product, state_of, stored_files

_MASKS = "decision", "possible", "labels", "labels_anat"


def _differs(path: Path, frame: Frame, expected: Array, labels: bool) -> bool:
    """Whether a file marks other voxels. Of ``labels``, only the two kinds of mark count."""
    try:
        stored = frame.inward(next(open_image(path).volumes()))
    except DataError:
        return True
    if labels:
        stored = stored * ((stored == ACTIVATED) | (stored == DEACTIVATED))
    return not np.array_equal(stored, expected)


def digests_of_masks(names: FitPaths) -> list[str]:
    """Those of all the files that `edited_masks` looks at."""
    paths = (path for output in _MASKS for path in names.places(output))
    return [digest_of(path) for path in paths if path.is_file()]


def edited_masks(names: FitPaths, product: Product | None = None) -> list[Path]:
    """Those masks and label maps of a fit whose marks are not the ones that it stores.

    None is read if all files are as its ``product`` has them.
    """
    if product and product.masks and product.masks == digests_of_masks(names):
        with suppress(DualresError, OSError):
            if product.state == state_of(stored_files(names)):
                return []
    try:
        fit = load(names.path("fit"), Fit)
        summary = load(names.path("summary"), Summary)
        anatomy = load_context(names.path("context"), fit.data).anatomy
    except (DataError, MissingInputError):  # Whoever needs the fit says what is wrong with it.
        return []
    marking = summary.marking_of(fit)
    frame = fit.data.header.frame
    field = marking.field
    marked = marking.marked
    signs = np.where(field.mean >= 0, ACTIVATED, DEACTIVATED) * (marked & summary.has_signal)
    labels = unmask(signs.astype(np.uint8), field.mask)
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
        paths = {path: digest_of(path) for path in names.places(output) if path.is_file()}
        one_of_each = {digest: path for path, digest in paths.items()}  # A copy is read once.
        differing = {digest for digest, path in one_of_each.items() if _differs(path, *content)}
        edited += [path for path, digest in paths.items() if digest in differing]
    return edited


def edited_words(path: Path) -> str:
    """Why an edited mask is not used, with the remedy."""
    return (
        f"{path.name} was edited by hand, and such a change reaches no report or export; take an "
        "area out or in with `dualres threshold --reject` or `--accept`. That command also "
        "restores the mask, and keeps the edited one"
    )


def require_unedited(names: FitPaths, product: Product | None) -> None:
    """Refuse a fit with such a mask."""
    if edited := edited_masks(names, product):
        raise DataError.at(edited[0].parent, f"{edited_words(edited[0])}.")


def keep_edited(names: FitPaths, folder: Path, product: Product | None = None) -> list[str]:
    """Copy a fit's edited masks to ``folder`` before they are replaced, and say so of each."""
    sentences = []
    for path in edited_masks(names, product):
        copy = folder / f"edited-{digest_of(path)[:8]}_{path.name}"
        with writing(copy), suppress(shutil.SameFileError):
            folder.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(path, copy)
        sentences.append(
            f"{path.name} was edited by hand. That change is not used, and is kept as {copy}; "
            "take an area out or in with `dualres threshold --reject` or `--accept`."
        )
    return sentences
