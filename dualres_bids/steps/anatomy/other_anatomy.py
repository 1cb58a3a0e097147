"""Register a patient's other anatomical images to the anatomy (docs/method/anatomy.md)."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from ...errors import DataError, DualresError, ParameterError
from ...files import PathLike
from ...geometry.grids import voxel_edges
from ...geometry.register_to_anatomy import RegistrationTarget
from ...images.headers import peek
from ...images.nifti import Image, read_companion
from ...notices import Code, Notice
from ...options.stages import HeaderOptions
from ...records.labelled import checksum_of
from ...records.other_anatomy import AnatomicalImage, OtherAnatomy
from ...records.store import load, save
from ...resources import workers_for
from .. import Results
from .fit_space import underlay_of_anatomy

#: A thinner image shows too little of the brain to be registered. It was set by judgement.
_THINNEST_MM = 20.0


def _why_unfit(image: Image) -> str | None:
    """Why an image cannot be registered, or ``None`` if it can."""
    volume = image.volume
    if image.geometry.doubt:
        return image.geometry.doubt
    if (voxel_edges(volume.affine) * volume.mask.shape).min() < _THINNEST_MM:
        return "it is too thin"
    return None if volume.data.max() > max(volume.data.mean(), 0) else "it is blank"


def _unregistered(image: Image) -> AnatomicalImage:
    return AnatomicalImage(image.path.name, image.volume.mask.shape, image.volume.affine, None, 0.0)


def _registered(image: Image, target: RegistrationTarget) -> AnatomicalImage:
    """An image's record, which has a transform and a picture only if the match is trusted."""
    registration = target.register_image(image.volume)
    record = replace(_unregistered(image), likeness=round(registration.likeness, 3))
    if not registration.trusted:
        return record
    on_anatomy = image.volume.moved(registration.motion)
    picture = underlay_of_anatomy(image, on_anatomy, target.brain_points)
    return replace(record, motion=registration.motion, picture=picture)


def _unused_notice(image: AnatomicalImage, anatomy: Image, cause: str | None) -> Notice:
    cause = cause or (
        f"its folds do not match those of {anatomy.path.name}, so it may be of another person, "
        "mirrored or blurred by motion"
    )
    message = f"{image.file} is not used, because {cause}; check that image, or leave it out."
    headline = (
        f"The scan “{image.title}” could not be matched to the anatomical scan, and is not shown. "
        "Check that both are this patient’s."
    )
    return Notice(Code.OTHER_ANATOMY_UNUSED, message, image.file, headline=headline)


def _grids(paths: Sequence[PathLike]) -> list[AnatomicalImage]:
    """Records with only the grids of these images, without any whose header cannot be read."""
    images = []
    for path in paths:
        with suppress(DataError):
            grid = peek(path)
            images.append(AnatomicalImage(Path(path).name, grid.shape, grid.affine, None, 0.0))
    return images


def register_other_anatomy(
    anat: PathLike,
    other_anat: Sequence[PathLike],
    out_dir: Path,
    options: HeaderOptions,
    other_anat_found: bool = False,
    spare_anat: Sequence[PathLike] = (),
) -> Results:
    """Write the `OtherAnatomy` record.

    If the app found the images (``other_anat_found``), an unreadable one only gives a warning. Of
    the ``spare_anat`` only the grids are kept, to recognize a later lesion that is drawn on one.
    """
    file_names = [Path(path).name for path in (anat, *other_anat)]
    for name in file_names:
        if file_names.count(name) > 1:
            raise ParameterError(
                f"Two anatomical images are called {name}; name each for its kind."
            )
    images = []
    notices = []
    with workers_for(1):
        anatomy = read_companion(anat, options.xform)
        anatomy_fault = _why_unfit(anatomy)
        target = RegistrationTarget(anatomy.volume) if other_anat and not anatomy_fault else None
        for path in other_anat:
            try:
                image = read_companion(path, options.xform)
            except DualresError as error:
                if error.may_pass or not other_anat_found:
                    raise
                text = f"An anatomical image is not used. {error}"
                notices.append(Notice(Code.OTHER_ANATOMY_UNUSED, text, Path(path).name))
                continue
            if target:
                cause = _why_unfit(image)
                other = _unregistered(image) if cause else _registered(image, target)
            else:
                cause = f"{anatomy.path.name} is unfit: {anatomy_fault}"
                other = _unregistered(image)
            images.append(other)
            if other.motion is None:
                notices.append(_unused_notice(other, anatomy, cause))
    main = replace(_unregistered(anatomy), motion=np.eye(4), likeness=1.0)
    record = OtherAnatomy(main, checksum_of(anatomy.volume), images, notices, _grids(spare_anat))
    return {"other_anatomy": save(out_dir / "other_anatomy.npz", record), "notices": notices}


def read_other_anatomy(path: PathLike | None, anatomy: Image | None) -> OtherAnatomy | None:
    """Read the `OtherAnatomy` at ``path``, if one is given. It must be of this ``anatomy``."""
    if not path:
        return None
    record = load(path, OtherAnatomy)
    if not anatomy or record.checksum != checksum_of(anatomy.volume):
        raise DataError.at(
            path, f"its images are registered to {record.anatomy.file}; give that image as anat."
        )
    return record
