"""Stage 6: place the fit in the patient: anatomy, lesion, midline, region and atlas."""

from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from scipy import ndimage

from ..clinical.laterality import Midline, find_midline
from ..clinical.lesion import lesion_distance, margin_points
from ..datasets.templates import Templates
from ..errors import DataError
from ..files import PathLike
from ..geometry.grids import Array, Volume, apply_affine, lookup
from ..images.headers import peek
from ..images.nifti import Frame, Image, binary, on_grid, read_image
from ..images.spaces import is_anatomical, is_centred, is_template
from ..images.transforms import read_transform
from ..resources import workers_for
from . import archive
from .stored import Data, load_data

_MAX_UNDERLAY_VOXELS = 3_000_000
_MAX_LESION_GAP_MM = 40
_MIN_MARGIN_MEASURED = 0.5


@dataclass
class Context:
    """What surrounds a fit. ``meta["Notes"]`` holds warnings by topic, so each can be replaced."""

    meta: dict[str, Any] = field(default_factory=lambda: {"Notes": {}})
    arrays: dict[str, Array] = field(default_factory=dict)


def load_context(path: PathLike) -> Context:
    """Read what `locate_anatomy` wrote."""
    return Context(*archive.load(path, "context"))


def _underlay(volume: Volume, points: Array) -> dict[str, Array]:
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
    return {"underlay": grey, "underlay_affine": volume.affine @ placement}


def _covers(volume: Volume, points: Array) -> bool:
    return bool(lookup(volume.mask, volume.affine, points[::7]).mean() >= 0.5)


def _read(path: PathLike, data: Data) -> Image:
    """Read by the form that was asked for, if the file has it."""
    xform = data.meta["Xform"]
    return read_image(path, xform if xform in peek(path).forms else "auto", average=True)


def _add_anatomy(
    context: Context, data: Data, points: Array, anat: PathLike, registered: bool
) -> None:
    image = _read(anat, data)
    name, notes = image.path.name, context.meta["Notes"]
    if doubt := image.geometry.doubt or data.meta["PlacementDoubt"]:
        notes["anatomy"] = (
            f"{name} is not used, because {doubt}: the result could land on the wrong side of it."
        )
        return
    if not _covers(image.volume, points):
        notes["anatomy"] = (
            f"{name} does not cover the functional images, so it is not shown; register them to it."
        )
        return
    notes.pop("anatomy", None)
    context.meta |= {"Underlay": f"the anatomical image {name}", "Anatomy": None}
    context.arrays |= _underlay(image.volume, points)
    if not registered:
        notes["anatomy"] = (
            f"No transform leads from the functional images to {name}; the overlay and any lesion "
            "distance rest on scanner coordinates alone, and no label map is written on that grid."
        )
    elif is_anatomical(context.meta["Space"]):
        context.meta["Anatomy"] = {"Frame": asdict(image.frame), "Shape": image.volume.mask.shape}
        context.arrays["anatomy_affine"] = image.volume.affine


def _region(path: PathLike, data: Data, transform: PathLike | None = None) -> tuple[Array, Array]:
    """A mask on the fine input's grid or anywhere in the common space, and its affine."""
    image = _read(path, data)
    mask, frame = binary(image.volume), Frame(**data.meta["Frame"])
    if not mask.any():
        raise DataError(f"{path}: the mask is empty; give one that marks the region, or none.")
    if transform:
        return mask, read_transform(transform, image.geometry, None) @ image.volume.affine
    forms = [np.array(form) for form in data.meta["Forms"]]
    fitted = on_grid(image, frame.outward(data.field).shape, forms)
    if fitted is not None:
        return frame.inward(fitted), data.fine.affine
    if doubt := image.geometry.doubt or data.meta["PlacementDoubt"]:
        raise DataError(
            f"{path}: the mask cannot be placed, because {doubt}; resample it onto the "
            "high-resolution image's grid."
        )
    return mask, image.volume.affine


def _add_lesion(
    context: Context, data: Data, points: Array, path: PathLike, transform: PathLike | None
) -> None:
    mask, affine = _region(path, data, transform)
    distance = lesion_distance(points, mask, affine)
    if distance.min() > _MAX_LESION_GAP_MM:
        raise DataError(
            f"{path}: the lesion lies {distance.min():.0f} mm from the nearest analysed voxel, so "
            "the mask is probably in another space; give it in the space of the anatomical image."
        )
    cropped = Volume(mask, mask, affine).cropped(1)
    measured = float(lookup(data.fine.mask, data.fine.affine, margin_points(mask, affine)).mean())
    context.meta["Lesion"] = {"File": Path(path).name, "MarginMeasured": measured}
    context.meta["Notes"].pop("lesion", None)
    if measured < _MIN_MARGIN_MEASURED:
        context.meta["Notes"]["lesion"] = (
            f"Only {measured:.0%} of the lesion's surroundings have high-resolution data, so a "
            "lack of discoveries near it does not mean a lack of activation."
        )
    context.arrays |= {
        "distance": distance,
        "lesion": cropped.mask,
        "lesion_affine": cropped.affine,
    }


def _add_sides(context: Context, data: Data, points: Array, midline: float | None) -> None:
    found: Midline | str = data.meta["OrientationDoubt"]
    origin = "that of the template" if midline is None else f"given as x = {midline:g} mm"
    if not found and midline is None and not is_centred(context.meta["Space"]):
        found, origin = find_midline(data.field, data.fine.affine), "estimated from the brain mask"
    elif not found:
        found = Midline(np.array([1.0, 0, 0]), midline or 0.0)
    if isinstance(found, Midline):
        sides = found.sides(points)
        if 3 * min((sides < 0).sum(), (sides > 0).sum()) > (sides != 0).sum():
            context.arrays["sides"] = sides
            context.meta["Midline"] = {
                "Normal": found.normal.tolist(),
                "Offset": found.offset,
                "Source": origin,
            }
            context.meta["SidesWithheld"] = ""
            return
        found = "the images cover one hemisphere far more than the other"
    context.arrays.pop("sides", None)
    context.meta |= {"SidesWithheld": found, "Midline": None}


def _add_template(context: Context, points: Array, space: str) -> None:
    templates, missing = Templates(space), []
    if "underlay" not in context.arrays:
        if (anatomy := templates.anatomy()) and _covers(anatomy, points):
            context.meta["Underlay"] = f"the {space} template (not this patient's anatomy)"
            context.arrays |= _underlay(anatomy, points)
        else:
            missing.append("template")
    if atlas := templates.atlas():
        name, labels, names = atlas
        context.meta["Atlas"] = {"Name": name, "Labels": names}
        context.arrays["atlas"] = np.rint(lookup(labels.data, labels.affine, points)).astype(
            np.int16
        )
    else:
        missing.append("atlas")
    if missing:
        context.meta["Notes"]["template"] = (
            f"TemplateFlow could not supply the {' or '.join(missing)} for {space} (no network and "
            "nothing cached, or none exists), so the report does without."
        )


def locate_anatomy(
    data_file: PathLike,
    out_file: PathLike,
    *,
    earlier: PathLike | None = None,
    anat: PathLike | None = None,
    registered: bool = True,
    reference: PathLike | None = None,
    space: str | None = None,
    lesion_mask: PathLike | None = None,
    lesion_transform: PathLike | None = None,
    laterality_mask: PathLike | None = None,
    midline: float | None = None,
) -> Path:
    """Write the context of prepared images or of a stored fit, or amend an ``earlier`` one."""
    data = load_data(data_file)
    points = apply_affine(data.fine.affine, np.argwhere(data.field))
    context = load_context(earlier) if earlier else Context()
    context.meta.setdefault("Space", space)
    context.meta["Geometry"] = data.geometry_checksum()
    with workers_for(1):
        if anat:
            _add_anatomy(context, data, points, anat, registered)
        if reference and "underlay" not in context.arrays:
            volume = read_image(reference, data.meta["Xform"], average=True).volume
            if _covers(volume := volume.moved(np.array(data.meta["Motion"])), points):
                context.meta["Underlay"] = "the BOLD reference image"
                context.arrays |= _underlay(volume, points)
        if space and is_template(space):
            _add_template(context, points, space)
        if lesion_mask:
            _add_lesion(context, data, points, lesion_mask, lesion_transform)
        if laterality_mask:
            context.arrays["region"] = lookup(*_region(laterality_mask, data), points)
            context.meta["Region"] = Path(laterality_mask).name
            if not context.arrays["region"].any():
                raise DataError(
                    f"{laterality_mask}: the region holds no analysed voxel, so it is probably in "
                    "another space; give it in the space of the anatomical image."
                )
        if not earlier or midline is not None:
            _add_sides(context, data, points, midline)
    return archive.save(out_file, "context", context.meta, context.arrays)
