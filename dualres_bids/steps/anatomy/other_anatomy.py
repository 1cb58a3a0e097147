"""Register a patient's other anatomical images to the anatomy (docs/clinic/anatomy.md)."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from ...clinical.underlay import underlay_of
from ...errors import DataError, DualresError, ParameterError
from ...files import PathLike
from ...geometry.grids import voxel_edges
from ...geometry.register_to_anatomy import RegistrationTarget
from ...images.headers import peek
from ...images.nifti import Image, read_beside
from ...notices import Code, Notice
from ...options.stages import HeaderOptions
from ...records.labelled import checksum_of
from ...records.other_anatomy import AnatomicalImage, OtherAnatomy
from ...records.store import load, save
from ...resources import workers_for
from .. import Results

#: A thinner image shows too little of the brain to be registered.
_THINNEST_MM = 20.0


def _why_unfit(image: Image) -> str | None:
    volume = image.volume
    if image.geometry.doubt:
        return image.geometry.doubt
    if (voxel_edges(volume.affine) * volume.mask.shape).min() < _THINNEST_MM:
        return "it is too thin"
    return None if volume.data.max() > max(volume.data.mean(), 0) else "it is blank"


def _as_scanned(image: Image) -> AnatomicalImage:
    return AnatomicalImage(image.path.name, image.volume.mask.shape, image.volume.affine, None, 0.0)


def _registered(image: Image, target: RegistrationTarget) -> AnatomicalImage:
    found = target.register_image(image.volume)
    record = replace(_as_scanned(image), likeness=round(found.likeness, 3))
    if not found.trusted:
        return record
    description = f"the anatomical image {image.path.name}"
    picture = underlay_of(description, image.volume.moved(found.motion), target.brain_points)
    return replace(record, motion=found.motion, picture=picture)


def _unused(image: AnatomicalImage, anatomy: Image, cause: str | None) -> Notice:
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
    """Write the `OtherAnatomy` record. An unreadable image only warns, if the app found it."""
    names = [Path(path).name for path in (anat, *other_anat)]
    for name in (name for name in names if names.count(name) > 1):
        raise ParameterError(f"Two anatomical images are called {name}; name each for its kind.")
    images = []
    notices = []
    with workers_for(1):
        anatomy = read_beside(anat, options.xform)
        no_target = _why_unfit(anatomy)
        target = None if no_target or not other_anat else RegistrationTarget(anatomy.volume)
        for path in other_anat:
            try:
                image = read_beside(path, options.xform)
            except DualresError as error:
                if error.may_pass or not other_anat_found:
                    raise
                text = f"An anatomical image is not used. {error}"
                notices.append(Notice(Code.OTHER_ANATOMY_UNUSED, text, Path(path).name))
                continue
            cause = _why_unfit(image) if target else f"{anatomy.path.name} is unfit: {no_target}"
            images.append(
                _registered(image, target) if target and not cause else _as_scanned(image)
            )
            if images[-1].motion is None:
                notices.append(_unused(images[-1], anatomy, cause))
    own = replace(_as_scanned(anatomy), motion=np.eye(4), likeness=1.0)
    record = OtherAnatomy(own, checksum_of(anatomy.volume), images, notices, _grids(spare_anat))
    return {"other_anatomy": save(out_dir / "other_anatomy.npz", record), "notices": notices}


def read_other_anatomy(path: PathLike | None, anatomy: Image | None) -> OtherAnatomy | None:
    """That record, if there is one. It must be of this ``anatomy``."""
    if not path:
        return None
    record = load(path, OtherAnatomy)
    if not anatomy or record.checksum != checksum_of(anatomy.volume):
        raise DataError.at(
            path, f"its images are registered to {record.anatomy.file}; give that image as anat."
        )
    return record
