"""Put the lesion and the regions of laterality in a fit's space, or say why not."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TypeVar

import numpy as np

from ...clinical.lesion import lesion_distance, margin_points
from ...clinical.parcellation import MOST_REGIONS, Parcellation, parcellation_at
from ...datasets.surroundings.parcellations import read_legend
from ...errors import DataError, DualresError
from ...files import PathLike
from ...geometry.grids import Array, Volume, lookup, same_grid
from ...images.lesions import read_lesion
from ...images.masks import on_grid, read_labels, read_region
from ...images.nifti import Image
from ...images.spaces import mask_doubt, space_in
from ...notices import Code, Notice, about
from ...records.context import Context, Lesion, LesionPart, Region
from .fit_space import Site, Surroundings, is_shown, renoticed
from .lesion_transfer import carriage_of

_MAX_LESION_GAP_MM = 40
T = TypeVar("T")


def _placed(
    context: Context, site: Site, role: str, image: Image, motion: Array | None = None
) -> tuple[Volume | None, list[Notice]]:
    """A mask on the fine input's grid or anywhere in the common space, unless it lies elsewhere."""
    data = site.data
    path = image.path
    mask = image.volume
    frame = data.header.frame
    name = image.path.name
    if not mask.mask.any():
        raise DataError.at(path, "the mask is empty; give one that marks the region, or none.")
    fitted = on_grid(image, frame.outward(data.field).shape, data.header.forms, data=True)
    grid = site.anatomy.volume if site.anatomy and is_shown(context, site.anatomy) else None
    on_anatomy = grid is not None and same_grid(
        grid.mask.shape, grid.affine, mask.mask.shape, mask.affine
    )
    doubt = ""
    ruled_out = False
    if space_in(name) or not (fitted is not None or on_anatomy):
        named = bool(context.space and context.space_named)
        doubt, ruled_out = mask_doubt(image.path, image.geometry, site.space(context), named)
    if motion is not None:
        doubt = ""
        ruled_out = False
        mask = mask.moved(motion)
    elif fitted is not None:
        mask = Volume(frame.inward(fitted), frame.inward(fitted) > 0, data.fine.affine)
    elif fault := image.geometry.doubt or context.placement.header_doubt:
        raise DataError.at(
            path,
            f"the mask cannot be placed, because {fault}; resample it onto the high-resolution "
            "image's grid.",
        )
    if context.placement.anatomy_doubt and (motion is not None or fitted is None):
        doubt = context.placement.anatomy_doubt
        ruled_out = True
    if ruled_out:
        return None, [Notice(Code.MASK_UNUSED, f"The {role} {name} is not used, because {doubt}.")]
    text = f"The {role} {name} was taken to be in the maps' space, but {doubt}."
    return mask, [Notice(Code.SPACE_ASSUMED, text)] if doubt else []


def _lesion(
    context: Context, site: Site, path: PathLike, transform: PathLike | None
) -> tuple[Lesion | None, list[Notice]]:
    image, outline = read_lesion(path, site.data.header.xform)
    carriage = carriage_of(image, outline, transform, context.other_anatomy or site.other_anatomy)
    mask, notices = _placed(context, site, "lesion", image, carriage.motion)
    if not mask:
        return None, notices
    notices += carriage.notices
    if outline.left_out:
        text = f"By the segments' names, the lesion is {outline.segments_in_words}."
        notices.append(Notice(Code.SEGMENTS_LEFT_OUT, text))
    distance = lesion_distance(site.points, mask.mask, mask.affine)
    if distance.min() > _MAX_LESION_GAP_MM:
        raise DataError.at(
            path,
            f"the lesion lies {distance.min():.0f} mm from the nearest analysed voxel, so the "
            "mask is probably in another space; give it in the space of the anatomical image.",
        )
    cropped = mask.cropped(1)
    fine = site.data.fine
    measured = float(lookup(fine.mask, fine.affine, margin_points(mask.mask, mask.affine)).mean())
    share = f"Only {measured:.0%}" if measured >= 0.005 else "None"
    text = (
        f"{share} of the lesion's surroundings have high-resolution data, so a lack of "
        "discoveries near it does not mean a lack of activation."
    )
    masks = {name: np.isin(cropped.data, values) for name, values in outline.parts.items()}
    parts = [
        LesionPart(name, part, lesion_distance(site.points, part, cropped.affine))
        for name, part in masks.items()
        if part.any()
    ]
    lesion = Lesion(
        Path(path).name, measured, cropped.mask, cropped.affine, distance, parts, carriage.image
    )
    if lesion.mostly_unmeasured:
        notices.append(Notice(Code.LESION_UNMEASURED, text))
    return lesion, notices


def _renewed(
    context: Context,
    role: str,
    path: PathLike,
    read: Callable[[], tuple[T | None, list[Notice]]],
    found: bool = False,
) -> tuple[Context, T | None]:
    """The context with the warnings about a new file, and what ``read`` makes of that.

    The word none stands for no file. One that the app ``found`` gives a warning, not an error.
    """
    try:
        value, notices = (None, []) if path == "none" else read()
    except DualresError as error:
        if error.may_pass or not found:
            raise
        value = None
        notices = [Notice(Code.MASK_UNUSED, f"The {role} is not used. {error}")]
    return renoticed(context, list(Code), *about(notices, Path(path).name), role=role), value


def with_lesion(context: Context, site: Site, path: PathLike, given: Surroundings) -> Context:
    """The context with this lesion, or with none if ``path`` is that word."""
    read = partial(_lesion, context, site, path, given.lesion_transform)
    context, lesion = _renewed(context, "lesion", path, read, given.lesion_found)
    return replace(context, lesion=lesion)


def _region(context: Context, site: Site, path: PathLike) -> tuple[Region | None, list[Notice]]:
    mask, notices = _placed(context, site, "region", read_region(path, site.data.header.xform))
    region = Region(Path(path).name, lookup(mask.mask, mask.affine, site.points)) if mask else None
    if region and not region.inside.any():
        raise DataError.at(
            path,
            "the region holds no analysed voxel, so it is probably in another space; give it in "
            "the space of the anatomical image.",
        )
    return region, notices


def with_region(context: Context, site: Site, path: PathLike) -> Context:
    """The same for the region of the laterality index."""
    context, region = _renewed(context, "region", path, partial(_region, context, site, path))
    return replace(context, region=region)


def _parcellation(
    context: Context, site: Site, path: Path
) -> tuple[Parcellation | None, list[Notice]]:
    image = read_labels(path, site.data.header.xform)
    if doubt := context.placement.orientation_doubt or context.placement.anatomy_doubt:
        text = f"The parcellation {path.name} is not used, because {doubt}."
        return None, [Notice(Code.MASK_UNUSED, text)]
    volume, notices = _placed(context, site, "parcellation", image)
    if not volume:
        return None, notices
    legend = read_legend(path, np.unique(volume.values))
    found = parcellation_at(path.name, volume, legend, site.points, site.data.fine)
    if not found.names:
        text = (
            f"The parcellation {path.name} names the areas, but has none of the known regions of "
            f"laterality; for sides by its own, give an image of up to {MOST_REGIONS} regions."
        )
        notices.append(Notice(Code.NO_KNOWN_REGIONS, text))
    if not (found.gyri.labels if found.gyri else found.regions).any():
        raise DataError.at(
            path,
            "its regions hold no analysed voxel, so it is probably in another space; give it in "
            "the space of the anatomical image.",
        )
    for number, name in enumerate(found.names, start=1):
        left, right = (
            site.points[(found.sides == k) & (found.regions == number), 0] for k in (-1, 1)
        )
        if len(left) and len(right) and left.mean() > right.mean():
            raise DataError.at(
                path,
                f"the left label of {name} lies to the right of the right one, so the names or "
                "the images are mirrored; check the names of the labels, and both headers.",
            )
    return found, notices


def with_parcellation(context: Context, site: Site, path: PathLike, found: bool) -> Context:
    """The same for the label image."""
    read = partial(_parcellation, context, site, Path(path))
    context, parcellation = _renewed(context, "parcellation", path, read, found)
    return replace(context, parcellation=parcellation)
