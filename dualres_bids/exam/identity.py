"""That new data are of the person whose results a folder holds (docs/clinic/folder.md)."""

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
from ..images.nifti import read_beside, read_image
from ..records.inputs import Prepared
from ..records.results import stored_result
from ..records.store import load
from .decisions import Decisions
from .folder import SubjectFolder
from .manifest import Studies, Whose


def require_same_visit(recorded: Studies, studies: Studies, root: Path, name: str) -> None:
    """Refuse DICOM ``studies`` unless one is recorded, and no patient's attribute differs."""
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


def _digest(folder: SubjectFolder, image: Path) -> str:
    """That of the file with the voxels. Two people's headers and sidecars may well be equal."""
    files = sorted(files_of(image), key=lambda file: file.stat().st_size)
    return folder.digest_of_input(files[-1]) if files else ""


def _shows_a_stored_anatomy(folder: SubjectFolder, anatomies: Iterable[Path]) -> bool:
    """Whether one of these is a copy of the image that a fit lies on, perhaps defaced."""
    on_anatomy = {own.origin.anatomy: key for key, own in folder.manifest.fits.items() if own.state}
    for path in anatomies:
        for key in on_anatomy.values():
            with suppress(DataError, MissingInputError):
                result = stored_result(folder.paths(key), 0)
                image = read_beside(path, "auto")
                brain = result.field.mask, result.field.affine
                likeness = likeness_in(
                    result.backdrop, *brain, image.volume.data, image.volume.affine
                )
                if likeness >= SAME_DETAIL:
                    return True
    return False


def _has_a_stored_map(folder: SubjectFolder, candidates: Iterable[Path]) -> bool:
    """Whether one of these is a map that a fit holds. An earlier release left no digest of it."""
    stored: list[Volume] = []
    for names in folder.fits:
        with suppress(DataError, MissingInputError):
            data = load(names.path("fit"), Prepared)
            stored.append(data.runs_of(0)[0][1].moved(np.linalg.inv(data.placement.matrix)))
    for path in dict.fromkeys(candidates):
        with suppress(DataError, MissingInputError):  # A BOLD series is no map.
            image = read_image(path).volume
            for fine in stored:
                values = lookup(image.data, image.affine, fine.points)
                if values.std() > 0 and np.corrcoef(values, fine.values)[0, 1] >= SAME_DETAIL:
                    return True
    return False


def _forget_if_empty(folder: SubjectFolder) -> bool:
    """Whether the folder has nothing of anyone under this label. It is then anyone's to claim."""
    imported = (folder.raw / folder.name).exists()
    exported = any(folder.export.glob("*/*"))
    if folder.fits or imported or exported or folder.decisions != Decisions():
        return False
    folder.manifest.whose = Whose()
    return True


def _evidence(folder: SubjectFolder, images: SubjectImages) -> bool | None:
    """Whether the images are of the folder's person; ``None`` if no image can tell."""
    whose = folder.manifest.whose
    recorded = set(filter(None, whose.images.values()))
    # A dataset that still has an earlier run vouches for its subject's new tasks and sessions.
    earlier = (root / name for root in images.roots for name in whose.images)
    candidates = [*images.anatomies.values(), *images.runs.values(), *earlier]
    if recorded and any(_digest(folder, path) in recorded for path in candidates):
        return True
    if images.anatomies and any(own.origin.anatomy for own in folder.manifest.fits.values()):
        return _shows_a_stored_anatomy(folder, images.anatomies.values())
    return _has_a_stored_map(folder, candidates) or None


def is_in_same_place(folder: SubjectFolder, images: SubjectImages) -> bool:
    """Whether one of the datasets lies where an earlier one did."""
    datasets = folder.manifest.whose.datasets
    return any(digest_of_values(str(root)) in datasets for root in images.roots)


def is_same_person(folder: SubjectFolder, images: SubjectImages) -> bool:
    """Whether the images are known to be of the folder's person, if it has one."""
    return _forget_if_empty(folder) or bool(_evidence(folder, images))


def may_replace_all(folder: SubjectFolder, images: SubjectImages, planned: Iterable[str]) -> bool:
    """Whether the fits with the ``planned`` keys may take the folder over, whoever they are of.

    That is for maps without an anatomy that were all computed again.
    """
    replaced = set(map(without_space, planned))
    all_replaced = all(without_space(names.key) in replaced for names in folder.fits)
    nothing_stays = all_replaced and folder.decisions == Decisions()
    return nothing_stays and is_in_same_place(folder, images) and _evidence(folder, images) is None


def hand_over(folder: SubjectFolder, images: SubjectImages) -> None:
    """Remove every fit, and make the folder that of these images. See `may_replace_all`."""
    for names in folder.fits:
        folder.remove_fit(names.key)
    folder.manifest.whose = Whose()
    record_images(folder, images)


def another_person(folder: SubjectFolder, remedy: str) -> OutputError:
    """The refusal of images that are not known to be the person's."""
    return OutputError.at(
        folder.root,
        f"its {folder.name} may be another person, since these data share no run and no "
        f"anatomical image with it; choose another output folder, {remedy}.",
    )


def claim_for_exam(folder: SubjectFolder, studies: Studies, images: SubjectImages) -> None:
    """Record that the folder is that of these DICOM ``studies``, or refuse them."""
    if not _forget_if_empty(folder):
        recorded = folder.manifest.whose.studies
        require_same_visit(recorded, studies, folder.root, folder.name)
        if not recorded and not _evidence(folder, images):
            raise another_person(folder, "or another --participant-label")
    folder.manifest.whose.studies = studies


def record_images(folder: SubjectFolder, images: SubjectImages) -> None:
    """Add images that are known to be the person's."""
    whose = folder.manifest.whose
    named = {**images.runs, **images.anatomies}
    whose.images |= {name: _digest(folder, path) for name, path in named.items()}
    whose.datasets = sorted({*whose.datasets, *(digest_of_values(str(r)) for r in images.roots)})
