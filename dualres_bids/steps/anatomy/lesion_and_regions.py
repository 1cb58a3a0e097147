"""Put the lesion and the regions of laterality in a fit's space, or say why not."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TypeVar

import numpy as np

from ...clinical.lesion import lesion_distance, margin_points
from ...clinical.parcellation import MAX_REGIONS, Parcellation, parcellation_at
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
from .fit_space import FitSpace, Surroundings, is_shown, with_notices
from .lesion_transfer import transfer_of

#: A lesion that lies further from every fitted voxel is taken to be in another space, and refused.
#: It was set by judgement.
_MOST_LESION_GAP_MM = 40
T = TypeVar("T")


def _is_on_shown_anatomy(mask: Volume, context: Context, anatomy: Image | None) -> bool:
    if not (anatomy and is_shown(context, anatomy)):
        return False
    grid = anatomy.volume
    return same_grid(grid.mask.shape, grid.affine, mask.mask.shape, mask.affine)


def _in_common_space(
    context: Context, fit_space: FitSpace, role: str, image: Image, matrix: Array | None = None
) -> tuple[Volume | None, list[Notice]]:
    """A mask in the common space, or ``None`` if it lies in another; and any warning about that.

    A rigid ``matrix`` (4, 4) takes it there, if one is given. Otherwise a mask on the fine input's
    grid goes where that image went, and any other is placed by its header.
    """
    data = fit_space.data
    frame = data.header.frame
    path = image.path
    mask = image.volume
    if not mask.mask.any():
        raise DataError.at(path, "the mask is empty; give one that marks the region, or none.")
    on_fine_grid = on_grid(
        image, frame.to_file_order(data.field).shape, data.header.forms, data=True
    )
    on_anatomy = _is_on_shown_anatomy(mask, context, fit_space.anatomy)
    has_known_grid = on_fine_grid is not None or on_anatomy
    doubt = ""
    ruled_out = False
    if space_in(path.name) or not has_known_grid:
        space_named = bool(context.space and context.space_named)
        doubt, ruled_out = mask_doubt(path, image.geometry, fit_space.label(context), space_named)
    if matrix is not None:
        doubt = ""
        ruled_out = False
        mask = mask.moved(matrix)
    elif on_fine_grid is not None:
        values = frame.from_file_order(on_fine_grid)
        mask = Volume(values, values > 0, data.fine.affine)
    elif fault := image.geometry.doubt or context.placement.header_doubt:
        raise DataError.at(
            path,
            f"the mask cannot be placed, because {fault}; resample it onto the high-resolution "
            "image's grid.",
        )
    rests_on_registration = matrix is not None or on_fine_grid is None
    if context.placement.anatomy_doubt and rests_on_registration:
        doubt = context.placement.anatomy_doubt
        ruled_out = True
    if ruled_out:
        text = f"The {role} {path.name} is not used, because {doubt}."
        return None, [Notice(Code.MASK_UNUSED, text)]
    text = f"The {role} {path.name} was taken to be in the maps' space, but {doubt}."
    return mask, [Notice(Code.SPACE_ASSUMED, text)] if doubt else []


def _read_in_role(
    context: Context,
    role: str,
    path: PathLike,
    read: Callable[[], tuple[T | None, list[Notice]]],
    found_by_app: bool = False,
) -> tuple[Context, T | None]:
    """Read a file with ``read``. Return the context with that role's new warnings, and the result.

    The word "none" stands for no file. A faulty one that the app found gives only a warning.
    """
    value = None
    notices: list[Notice] = []
    try:
        if path != "none":
            value, notices = read()
    except DualresError as error:
        if error.may_pass or not found_by_app:
            raise
        notices = [Notice(Code.MASK_UNUSED, f"The {role} is not used. {error}")]
    return with_notices(context, list(Code), *about(notices, Path(path).name), role=role), value


def _unmeasured_notice(measured_share: float) -> Notice:
    share = f"Only {measured_share:.0%}" if measured_share >= 0.005 else "None"
    text = (
        f"{share} of the lesion's surroundings have high-resolution data, so a lack of "
        "discoveries near it does not mean a lack of activation."
    )
    return Notice(Code.LESION_UNMEASURED, text)


def _lesion(
    context: Context, fit_space: FitSpace, path: PathLike, transform: PathLike | None
) -> tuple[Lesion | None, list[Notice]]:
    """The lesion and its parts, with each fitted voxel's distance to them, and the warnings."""
    points = fit_space.points
    image, outline = read_lesion(path, fit_space.data.header.xform)
    others = context.other_anatomy or fit_space.other_anatomy
    transfer = transfer_of(image, outline, transform, others)
    mask, notices = _in_common_space(context, fit_space, "lesion", image, transfer.matrix)
    if not mask:
        return None, notices
    notices += transfer.notices
    if outline.left_out:
        text = f"By the segments' names, the lesion is {outline.segments_in_words}."
        notices.append(Notice(Code.SEGMENTS_LEFT_OUT, text))
    distance = lesion_distance(points, mask.mask, mask.affine)
    if distance.min() > _MOST_LESION_GAP_MM:
        raise DataError.at(
            path,
            f"the lesion lies {distance.min():.0f} mm from the nearest analysed voxel, so the "
            "mask is probably in another space; give it in the space of the anatomical image.",
        )
    cropped = mask.cropped(1)
    fine = fit_space.data.fine
    is_measured = lookup(fine.mask, fine.affine, margin_points(mask.mask, mask.affine))
    measured_share = float(is_measured.mean())
    part_masks = {name: np.isin(cropped.data, values) for name, values in outline.parts.items()}
    parts = [
        LesionPart(name, part, lesion_distance(points, part, cropped.affine))
        for name, part in part_masks.items()
        if part.any()
    ]
    name = Path(path).name
    lesion = Lesion(
        name, measured_share, cropped.mask, cropped.affine, distance, parts, transfer.image
    )
    if lesion.mostly_unmeasured:
        notices.append(_unmeasured_notice(measured_share))
    return lesion, notices


def with_lesion(
    context: Context, fit_space: FitSpace, path: PathLike, given: Surroundings
) -> Context:
    """The context with this lesion, or without any if ``path`` is the word "none"."""
    read = partial(_lesion, context, fit_space, path, given.lesion_transform)
    context, lesion = _read_in_role(context, "lesion", path, read, given.lesion_found)
    return replace(context, lesion=lesion)


def _region(
    context: Context, fit_space: FitSpace, path: PathLike
) -> tuple[Region | None, list[Notice]]:
    image = read_region(path, fit_space.data.header.xform)
    mask, notices = _in_common_space(context, fit_space, "region", image)
    if not mask:
        return None, notices
    region = Region(Path(path).name, lookup(mask.mask, mask.affine, fit_space.points))
    if not region.inside.any():
        raise DataError.at(
            path,
            "the region holds no analysed voxel, so it is probably in another space; give it in "
            "the space of the anatomical image.",
        )
    return region, notices


def with_region(context: Context, fit_space: FitSpace, path: PathLike) -> Context:
    """The context with this region of the laterality index, or without any for the word "none"."""
    read = partial(_region, context, fit_space, path)
    context, region = _read_in_role(context, "region", path, read)
    return replace(context, region=region)


def _require_unmirrored(parcellation: Parcellation, points: Array, path: Path) -> None:
    """Refuse a parcellation in which a region's left half lies to the right of its right half."""
    for number, name in enumerate(parcellation.names, start=1):
        in_region = parcellation.regions == number
        left_x = points[(parcellation.sides == -1) & in_region, 0]
        right_x = points[(parcellation.sides == 1) & in_region, 0]
        if len(left_x) and len(right_x) and left_x.mean() > right_x.mean():
            raise DataError.at(
                path,
                f"the left label of {name} lies to the right of the right one, so the names or "
                "the images are mirrored; check the names of the labels, and both headers.",
            )


def _parcellation(
    context: Context, fit_space: FitSpace, path: Path
) -> tuple[Parcellation | None, list[Notice]]:
    image = read_labels(path, fit_space.data.header.xform)
    if doubt := context.placement.orientation_doubt or context.placement.anatomy_doubt:
        text = f"The parcellation {path.name} is not used, because {doubt}."
        return None, [Notice(Code.MASK_UNUSED, text)]
    volume, notices = _in_common_space(context, fit_space, "parcellation", image)
    if not volume:
        return None, notices
    legend = read_legend(path, np.unique(volume.values))
    parcellation = parcellation_at(path.name, volume, legend, fit_space.points, fit_space.data.fine)
    if not parcellation.names:
        text = (
            f"The parcellation {path.name} names the areas, but has none of the known regions of "
            f"laterality; for sides by its own, give an image of up to {MAX_REGIONS} regions."
        )
        notices.append(Notice(Code.NO_KNOWN_REGIONS, text))
    labels = parcellation.gyri.labels if parcellation.gyri else parcellation.regions
    if not labels.any():
        raise DataError.at(
            path,
            "its regions hold no analysed voxel, so it is probably in another space; give it in "
            "the space of the anatomical image.",
        )
    _require_unmirrored(parcellation, fit_space.points, path)
    return parcellation, notices


def with_parcellation(
    context: Context, fit_space: FitSpace, path: PathLike, found_by_app: bool
) -> Context:
    """The context with this label image, or without any for the word "none"."""
    read = partial(_parcellation, context, fit_space, Path(path))
    context, parcellation = _read_in_role(context, "parcellation", path, read, found_by_app)
    return replace(context, parcellation=parcellation)
