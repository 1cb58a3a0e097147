"""Place the fit in the patient: anatomy, lesion, midline, region and atlas."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from scipy import ndimage

from ..clinical.clusters import Atlas
from ..clinical.laterality import Midline, find_midline
from ..clinical.lesion import lesion_distance, margin_points
from ..datasets.templates import Templates
from ..errors import DataError
from ..files import PathLike
from ..geometry.grids import Array, Volume, apply_affine, lookup
from ..images.headers import peek
from ..images.nifti import Image, binary, on_grid, read_image
from ..images.spaces import is_anatomical, is_centred, is_template
from ..images.transforms import read_transform
from ..notices import Code, Notice
from ..options.stages import PlaceOptions
from ..records.context import (
    AnatomyGrid,
    Context,
    Hemispheres,
    Lesion,
    MidlineInfo,
    Region,
    Underlay,
    Withheld,
)
from ..records.inputs import Prepared
from ..records.store import load, save
from ..resources import workers_for

_MAX_UNDERLAY_VOXELS = 3_000_000
_MAX_LESION_GAP_MM = 40
_MIN_MARGIN_MEASURED = 0.5


@dataclass(frozen=True)
class Surroundings(PlaceOptions):
    """What to place a fit among; the fields are the inputs of `LocateAnatomy`."""

    anat: PathLike | None = None
    registered: bool = True
    reference: PathLike | None = None
    space: str | None = None
    lesion_transform: PathLike | None = None

    @property
    def files(self) -> list[Path]:
        """The files that are named."""
        given = self.reference, self.anat, self.lesion_mask, self.laterality_mask
        return [Path(path) for path in given if path]


def _renoticed(context: Context, outdated: Sequence[Code], *new: Notice) -> Context:
    """The context with ``new`` warnings in place of those about an earlier file."""
    kept = [notice for notice in context.notices if notice.code not in outdated]
    return replace(context, notices=[*kept, *new])


def _underlay(description: str, volume: Volume, points: Array) -> Underlay:
    """An 8-bit copy of the part of ``volume`` around ``points``, small enough for a report."""
    voxels = apply_affine(np.linalg.inv(volume.affine), points[::7])
    margin = 20 / np.linalg.norm(volume.affine[:3, :3], axis=0)
    low = np.clip(voxels.min(axis=0) - margin, 0, None).astype(int)
    high = np.minimum(voxels.max(axis=0) + margin + 1, volume.data.shape).astype(int)
    step = max(1.0, float((high - low).prod() / _MAX_UNDERLAY_VOXELS) ** (1 / 3))
    shape = tuple(np.ceil((high - low) / step).astype(int))
    data = ndimage.affine_transform(volume.data, [step] * 3, low, shape, order=1, mode="nearest")
    inside = lookup(volume.data, volume.affine, points[::7])
    floor = min(0.0, float(np.percentile(inside, 1)))
    top = max(1.3 * float(np.percentile(inside, 99)), floor + 1e-9)
    placement = np.diag([step, step, step, 1.0])
    placement[:3, 3] = low
    grey = np.clip((data - floor) / (top - floor) * 255, 0, 255).astype(np.uint8)
    return Underlay(description, grey, volume.affine @ placement)


def _covers(volume: Volume, points: Array) -> bool:
    return bool(lookup(volume.mask, volume.affine, points[::7]).mean() >= 0.5)


def _read(path: PathLike, data: Prepared) -> Image:
    """Read by the form that was asked for, if the file has it."""
    xform = data.header.xform
    return read_image(path, xform if xform in peek(path).forms else "auto", average=True)


def _with_anatomy(
    context: Context, data: Prepared, points: Array, anat: PathLike, registered: bool
) -> Context:
    image = _read(anat, data)
    name, outdated = image.path.name, (Code.ANATOMY_UNUSED, Code.ANATOMY_UNREGISTERED)
    if doubt := image.geometry.doubt or data.header.doubt:
        text = (
            f"{name} is not used, because {doubt}: the result could land on the wrong side of it."
        )
        return _renoticed(context, outdated, Notice(Code.ANATOMY_UNUSED, text))
    if not _covers(image.volume, points):
        text = (
            f"{name} does not cover the functional images, so it is not shown; register them to it."
        )
        return _renoticed(context, outdated, Notice(Code.ANATOMY_UNUSED, text))
    underlay = _underlay(f"the anatomical image {name}", image.volume, points)
    context = replace(context, underlay=underlay, anatomy=None)
    if not registered:
        text = (
            f"No transform leads from the functional images to {name}; the overlay and any lesion "
            "distance rest on scanner coordinates alone, and no label map is written on that grid."
        )
        return _renoticed(context, outdated, Notice(Code.ANATOMY_UNREGISTERED, text))
    if is_anatomical(context.space):
        grid = AnatomyGrid(image.frame, image.volume.mask.shape, image.volume.affine)
        context = replace(context, anatomy=grid)
    return _renoticed(context, outdated)


def _with_reference(context: Context, data: Prepared, points: Array, path: PathLike) -> Context:
    volume = read_image(path, data.header.xform, average=True).volume.moved(data.header.motion)
    if not _covers(volume, points):
        return context
    return replace(context, underlay=_underlay("the BOLD reference image", volume, points))


def _placed_mask(
    path: PathLike, data: Prepared, transform: PathLike | None = None
) -> tuple[Array, Array]:
    """A mask on the fine input's grid or anywhere in the common space, and its affine."""
    image = _read(path, data)
    mask, frame = binary(image.volume), data.header.frame
    if not mask.any():
        raise DataError(f"{path}: the mask is empty; give one that marks the region, or none.")
    if transform:
        return mask, read_transform(transform, image.geometry, None) @ image.volume.affine
    fitted = on_grid(image, frame.outward(data.field).shape, data.header.forms)
    if fitted is not None:
        return frame.inward(fitted), data.fine.affine
    if doubt := image.geometry.doubt or data.header.doubt:
        raise DataError(
            f"{path}: the mask cannot be placed, because {doubt}; resample it onto the "
            "high-resolution image's grid."
        )
    return mask, image.volume.affine


def _with_lesion(
    context: Context, data: Prepared, points: Array, path: PathLike, transform: PathLike | None
) -> Context:
    mask, affine = _placed_mask(path, data, transform)
    distance = lesion_distance(points, mask, affine)
    if distance.min() > _MAX_LESION_GAP_MM:
        raise DataError(
            f"{path}: the lesion lies {distance.min():.0f} mm from the nearest analysed voxel, so "
            "the mask is probably in another space; give it in the space of the anatomical image."
        )
    cropped = Volume(mask, mask, affine).cropped(1)
    measured = float(lookup(data.fine.mask, data.fine.affine, margin_points(mask, affine)).mean())
    lesion = Lesion(Path(path).name, measured, cropped.mask, cropped.affine, distance)
    text = (
        f"Only {measured:.0%} of the lesion's surroundings have high-resolution data, so a lack of "
        "discoveries near it does not mean a lack of activation."
    )
    notices = [Notice(Code.LESION_UNMEASURED, text)] if measured < _MIN_MARGIN_MEASURED else []
    return _renoticed(replace(context, lesion=lesion), [Code.LESION_UNMEASURED], *notices)


def _region(data: Prepared, points: Array, path: PathLike) -> Region:
    inside = lookup(*_placed_mask(path, data), points)
    if not inside.any():
        raise DataError(
            f"{path}: the region holds no analysed voxel, so it is probably in another space; give "
            "it in the space of the anatomical image."
        )
    return Region(Path(path).name, inside)


def _hemispheres(
    data: Prepared, points: Array, space: str | None, midline: float | None
) -> Hemispheres | Withheld:
    if data.orientation_doubt:
        return Withheld(data.orientation_doubt)
    plane: Midline | str = Midline(np.array([1.0, 0, 0]), midline or 0.0)
    source = "that of the template" if midline is None else f"given as x = {midline:g} mm"
    if midline is None and not is_centred(space):
        plane, source = find_midline(data.field, data.fine.affine), "estimated from the brain mask"
    if isinstance(plane, str):
        return Withheld(plane)
    sides = plane.sides(points)
    if 3 * min((sides < 0).sum(), (sides > 0).sum()) <= (sides != 0).sum():
        return Withheld("the images cover one hemisphere far more than the other")
    return Hemispheres(MidlineInfo(plane.normal.tolist(), plane.offset, source), sides)


def _with_template(context: Context, points: Array, space: str) -> Context:
    templates, missing = Templates(space), []
    if not context.underlay:
        if (anatomy := templates.anatomy()) and _covers(anatomy, points):
            description = f"the {space} template (not this patient's anatomy)"
            context = replace(context, underlay=_underlay(description, anatomy, points))
        else:
            missing.append("template")
    if atlas := templates.atlas():
        name, image, names = atlas
        labels = np.rint(lookup(image.data, image.affine, points)).astype(np.int16)
        context = replace(context, atlas=Atlas(name, names, labels))
    else:
        missing.append("atlas")
    text = (
        f"TemplateFlow could not supply the {' or '.join(missing)} for {space} (no network and "
        "nothing cached, or none exists), so the report does without."
    )
    return _renoticed(context, [], Notice(Code.NO_TEMPLATE, text)) if missing else context


def locate_anatomy(
    data_file: PathLike, out_file: PathLike, given: Surroundings, *, earlier: PathLike | None = None
) -> Path:
    """Write the `Context` of prepared images or of a stored fit, or amend an ``earlier`` one."""
    data = load(data_file, Prepared)
    points = apply_affine(data.fine.affine, np.argwhere(data.field))
    with workers_for(1):
        if earlier:
            context = load(earlier, Context)
            if given.midline is not None:
                sides = _hemispheres(data, points, context.space, given.midline)
                context = replace(context, hemispheres=sides)
        else:
            sides = _hemispheres(data, points, given.space, given.midline)
            context = Context(data.geometry_checksum(), given.space, sides)
        if given.anat:
            context = _with_anatomy(context, data, points, given.anat, given.registered)
        if given.reference and not context.underlay:
            context = _with_reference(context, data, points, given.reference)
        if given.space and is_template(given.space):
            context = _with_template(context, points, given.space)
        if given.lesion_mask:
            context = _with_lesion(context, data, points, given.lesion_mask, given.lesion_transform)
        if given.laterality_mask:
            context = replace(context, region=_region(data, points, given.laterality_mask))
    return save(out_file, context)
