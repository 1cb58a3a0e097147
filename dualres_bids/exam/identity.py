"""Check that new data are of the person whose results a folder holds (docs/reference/folder.md)."""

from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..clinical.underlay import likeness_in
from ..datasets.layout.paths import without_space
from ..errors import DataError, MissingInputError, OutputError
from ..files import digest_of_values
from ..geometry.grids import Volume, lookup
from ..geometry.sameness import SAME_DETAIL
from ..images.formats import files_of
from ..images.nifti import read_companion, read_image
from ..records.inputs import Prepared
from ..records.results import stored_result
from ..records.store import load
from .decisions import Decisions
from .folder import SubjectFolder
from .manifest import Fingerprints, Studies


def require_same_visit(recorded: Studies, studies: Studies, root: Path, name: str) -> None:
    """Refuse DICOM ``studies`` that share none with those ``recorded``, or whose patient differs.

    Any studies pass while none is recorded. The message names the subject ``name`` in ``root``.
    """
    shared = recorded.keys() & studies.keys()
    differs = any(
        recorded[study].get(attribute, digest) != digest
        for study in shared
        for attribute, digest in studies[study].items()
    )
    if recorded and (differs or not shared):
        whose = "of another name, ID, birth date or sex" if differs else "perhaps another patient's"
        raise OutputError.at(
            root,
            f"its {name} is another exam, {whose}; choose a new folder, or another "
            "--participant-label.",
        )


@dataclass(frozen=True)
class SubjectImages:
    """A subject's ``runs`` and ``anatomies`` by their paths in the datasets at ``roots``."""

    runs: Mapping[str, Path]
    anatomies: Mapping[str, Path]
    roots: list[Path]


def _voxel_digest(folder: SubjectFolder, image: Path) -> str:
    """Return the digest of an image's largest file, which has the voxels.

    Two people's headers and sidecars may well be equal.
    """
    files = sorted(files_of(image), key=lambda file: file.stat().st_size)
    return folder.digest_of_input(files[-1]) if files else ""


def _shows_a_stored_anatomy(folder: SubjectFolder, anatomies: Iterable[Path]) -> bool:
    """Whether one of the ``anatomies`` is a copy, perhaps defaced, of a stored fit's anatomy."""
    fits = folder.manifest.fits
    key_by_anatomy = {entry.origin.anatomy: key for key, entry in fits.items() if entry.state}
    for path in anatomies:
        for key in key_by_anatomy.values():
            with suppress(DataError, MissingInputError):
                result = stored_result(folder.paths(key), 0)
                image = read_companion(path, "auto").volume
                field = result.field
                likeness = likeness_in(
                    result.backdrop, field.mask, field.affine, image.data, image.affine
                )
                if likeness >= SAME_DETAIL:
                    return True
    return False


def _has_a_stored_map(folder: SubjectFolder, candidates: Iterable[Path]) -> bool:
    """Whether one of the ``candidates`` is the high-resolution z map of a stored fit.

    The values are compared, since an earlier release recorded no digest of the map.
    """
    stored: list[Volume] = []
    for paths in folder.fits:
        with suppress(DataError, MissingInputError):
            data = load(paths.path("fit"), Prepared)
            fine = data.runs_of(0)[0][1]
            # Back in the coordinates of its file.
            stored.append(fine.moved(np.linalg.inv(data.placement.matrix)))
    for path in dict.fromkeys(candidates):
        with suppress(DataError, MissingInputError):  # A BOLD series is no map.
            image = read_image(path).volume
            for fine in stored:
                values = lookup(image.data, image.affine, fine.points)
                if values.std() > 0 and np.corrcoef(values, fine.values)[0, 1] >= SAME_DETAIL:
                    return True
    return False


def _forget_if_empty(folder: SubjectFolder) -> bool:
    """Clear the subject's `Fingerprints` if it has no data, and return whether it has none.

    Any person's data may then be written under this label.
    """
    has_import = (folder.raw / folder.name).exists()
    has_decisions = folder.decisions != Decisions()
    if folder.fits or has_import or folder.has_export or has_decisions:
        return False
    folder.manifest.whose = Fingerprints()
    return True


def _images_match(folder: SubjectFolder, images: SubjectImages) -> bool | None:
    """Whether the images are of the folder's person; ``None`` if no image can tell."""
    whose = folder.manifest.whose
    recorded = set(filter(None, whose.images.values()))
    # If a dataset still has an image that was recorded before, the new tasks and sessions of its
    # subject are taken to be of the same person.
    earlier = (root / name for root in images.roots for name in whose.images)
    candidates = [*images.anatomies.values(), *images.runs.values(), *earlier]
    if recorded and any(_voxel_digest(folder, path) in recorded for path in candidates):
        return True
    has_stored_anatomy = any(entry.origin.anatomy for entry in folder.manifest.fits.values())
    if images.anatomies and has_stored_anatomy:
        return _shows_a_stored_anatomy(folder, images.anatomies.values())
    # Maps that differ prove nothing, since they may have been computed again.
    return _has_a_stored_map(folder, candidates) or None


def is_in_same_place(folder: SubjectFolder, images: SubjectImages) -> bool:
    """Whether one of the datasets has the same path as a dataset that was fitted before."""
    datasets = folder.manifest.whose.datasets
    return any(digest_of_values(str(root)) in datasets for root in images.roots)


def is_same_person(folder: SubjectFolder, images: SubjectImages) -> bool:
    """Whether the images are known to be of the folder's person, or the folder is nobody's."""
    return _forget_if_empty(folder) or bool(_images_match(folder, images))


def may_replace_all(folder: SubjectFolder, images: SubjectImages, planned: Iterable[str]) -> bool:
    """Whether the fits with the ``planned`` keys may replace all stored fits, whoever they are of.

    This serves z maps that have no anatomy and were all computed again, so that no image can
    identify the person. The dataset must have the same path as before, and no stored fit or
    decision may remain to be mixed with the new fits.
    """
    replaced = set(map(without_space, planned))
    all_replaced = all(without_space(paths.key) in replaced for paths in folder.fits)
    nothing_stays = all_replaced and folder.decisions == Decisions()
    if not (nothing_stays and is_in_same_place(folder, images)):
        return False
    return _images_match(folder, images) is None


def hand_over(folder: SubjectFolder, images: SubjectImages) -> None:
    """Remove every fit, and record these images as the subject's. See `may_replace_all`."""
    for paths in folder.fits:
        folder.remove_fit(paths.key)
    folder.manifest.whose = Fingerprints()
    record_images(folder, images)


def another_person(folder: SubjectFolder, remedy: str) -> OutputError:
    """Return the error that refuses images which are not known to be the person's."""
    return OutputError.at(
        folder.root,
        f"its {folder.name} may be another person, since these data share no run and no "
        f"anatomical image with it; choose another output folder, {remedy}.",
    )


def claim_for_exam(folder: SubjectFolder, studies: Studies, images: SubjectImages) -> None:
    """Record these DICOM ``studies`` as the subject's, or refuse them as another person's."""
    if not _forget_if_empty(folder):
        recorded = folder.manifest.whose.studies
        require_same_visit(recorded, studies, folder.root, folder.name)
        if not recorded and not _images_match(folder, images):
            raise another_person(folder, "or another --participant-label")
    folder.manifest.whose.studies = studies


def record_images(folder: SubjectFolder, images: SubjectImages) -> None:
    """Record the digests of images that are known to be the person's, and of their datasets."""
    whose = folder.manifest.whose
    by_name = {**images.runs, **images.anatomies}
    whose.images |= {name: _voxel_digest(folder, path) for name, path in by_name.items()}
    datasets = {digest_of_values(str(root)) for root in images.roots}
    whose.datasets = sorted(datasets.union(whose.datasets))
