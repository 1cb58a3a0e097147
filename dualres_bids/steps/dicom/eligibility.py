"""Whether a fit may be laid on a DICOM series, and how its voxels get there."""

import math
from dataclasses import replace

import numpy as np

from ...clinical.field import Field
from ...clinical.labels import ACTIVATED
from ...clinical.underlay import Underlay, likeness_in
from ...errors import DataError
from ...geometry.grids import Array, apply_affine, lookup
from ...geometry.sameness import SAME_DETAIL, corners, shared_lattice
from ...images.dicom.series import Series
from ...notices import VOIDING, Code, Notice
from ...records.context import AnatomyGrid
from ...records.other_anatomy import AnatomicalImage
from ...records.results import Result
from ...reports.dicom.series import PlacedResult

#: The warnings that only an export gives.
EXPORT_CODES = (
    Code.PLACEMENT_ROUGH,
    Code.EXPORT_INCOMPLETE,
    Code.NO_FRAME_OF_REFERENCE,
    Code.OBLONG_PIXELS,
    Code.OUTDATED,
)
#: Defacing may take this share of the brain from the series. It was set by judgement.
_MOST_BLANK_SHARE = 0.05
_OTHER_IMAGE = "this series is not the image that the fit was registered to"
_RIGHT_SERIES = "give the series that one of the fit's anatomical images was converted from"


def _trusted_anatomy(result: Result, check_placement: bool) -> AnatomyGrid:
    """The grid of the fit's anatomy, unless something speaks against using the map there.

    The causes are given by their codes, since a warning's own words may name the patient's files.
    """
    placement = result.placement
    codes = [notice.code for notice in result.summary.notices]
    grave = [
        f"{code.meaning} [{code.label}]"
        for code in dict.fromkeys(codes)
        if code.severity == "grave"
    ]
    reasons = f" ({'; '.join(grave)})" if grave else ""
    advice = "read the warnings in its report"
    if not result.summary.has_signal and VOIDING.isdisjoint(codes):
        cause = f"it has no clear signal{reasons}; leave this task out, or repeat it"
    elif placement.orientation_doubt:
        cause = f"its orientation is in doubt, so left and right may be exchanged; {advice}"
    elif placement.anatomy_doubt:
        cause = f"its registration to the anatomy is in doubt{reasons}; {advice}"
    elif grave:
        cause = f"it has a grave warning{reasons}; {advice}"
    elif not (placement.tie and result.context.anatomy):
        cause = (
            "it has no registration to the patient's own T1w image; fit it in the patient's space "
            "with that image, or add a registered one with `dualres threshold --anat`"
        )
    elif check_placement and not placement.checked:
        cause = (
            "its registration to the anatomy was not checked; if the report shows that it is "
            "right, export with --no-check-placement"
        )
    else:
        return result.context.anatomy
    raise DataError.at(result.fit_file, f"this map is not exported, because {cause}.")


def _require_whole_image(series: Series, image: AnatomicalImage, lattice: Array) -> None:
    """Refuse a series that does not reach as far as the ``image``."""
    image_corners = apply_affine(lattice, corners(image.shape))
    before_start = np.maximum(-image_corners.min(axis=0), 0)
    past_end = np.maximum(image_corners.max(axis=0) + 1 - series.pixels.shape, 0)
    missing = before_start + past_end  # In voxels along each axis. The first is that of the slices.
    if missing[1:].any():
        raise DataError.at(
            series.folder, f"{_OTHER_IMAGE}, since that one is larger; {_RIGHT_SERIES}."
        )
    if missing[0]:
        raise DataError.at(
            series.folder,
            f"it lacks slices, {missing[0]:.0f} at the ends of the fit's T1w image; copy the whole "
            "series again.",
        )


def _require_same_content(series: Series, affine: Array, picture: Underlay, field: Field) -> None:
    """Refuse a series that does not show what the fit's ``picture`` shows, in the fitted voxels.

    ``affine`` (4, 4) leads from the series' voxels to the common space.
    """
    likeness = likeness_in(picture, field.mask, field.affine, series.pixels, affine)
    if likeness < SAME_DETAIL:
        raise DataError.at(
            series.folder,
            f"{_OTHER_IMAGE}, since their content differs (likeness "
            f"{math.floor(100 * likeness) / 100}, where a copy has at least {SAME_DETAIL}), so it "
            f"may be another scan or another person; {_RIGHT_SERIES}.",
        )
    in_picture = field.points[lookup(picture.data, picture.affine, field.points) > 0]
    blank_share = np.mean(lookup(series.pixels, affine, in_picture) == 0)
    if blank_share > _MOST_BLANK_SHARE:
        raise DataError.at(
            series.folder,
            f"it is blank in {blank_share:.0%} of the brain that the fit's T1w image shows; copy "
            "the whole series again.",
        )


def _lattice_to(series: Series, image: AnatomicalImage, result: Result) -> Array:
    """The matrix (4, 4) from the voxels of one of the fit's images to those of the series.

    The series is refused unless the image was converted from it. The image may since have been
    cropped, defaced, stripped of its skull or corrected for shading.
    """
    lattice = shared_lattice(image.shape, image.affine, series.affine)
    if lattice is None:
        raise DataError.at(
            series.folder,
            f"{_OTHER_IMAGE}, since their voxels lie in different places; {_RIGHT_SERIES}. That "
            "image must not have been resampled.",
        )
    if image.motion is None or not image.picture:
        raise DataError.at(
            series.folder,
            f"this series is {image.file}, which does not register to the fit's anatomy; check "
            "that it is this patient's, or export on another series.",
        )
    _require_whole_image(series, image, lattice)
    _require_same_content(series, image.motion @ series.affine, image.picture, result.field)
    return lattice


def _export_notices(series: Series, placed: PlacedResult) -> list[Notice]:
    """What whoever navigates by this result must know, beyond its own warnings."""
    result = placed.result
    in_image = lookup(np.ones(placed.image_shape, bool), placed.image_affine, result.field.points)
    notices = []
    if result.placement.tie == "outline":
        message = (
            "The map was registered elsewhere, and only its outline could be checked. A shift of "
            "15 mm or a mirror image can pass that check; compare the map with the anatomy."
        )
        notices.append(Notice(Code.PLACEMENT_ROUGH, message))
    if not in_image[result.marked].all():
        message = "Some marked tissue lies beyond the series, and is missing from the export."
        notices.append(Notice(Code.EXPORT_INCOMPLETE, message))
    if not in_image[result.shown == ACTIVATED].any():
        message = "The map has no activated voxel, and so gets no MR series."
        notices.append(Notice(Code.EXPORT_INCOMPLETE, message))
    if not series.header.get("FrameOfReferenceUID"):
        message = "The T1w series has no frame of reference, so viewers may not link the map to it."
        notices.append(Notice(Code.NO_FRAME_OF_REFERENCE, message))
    if not math.isclose(*series.slices[0].spacing, rel_tol=1e-3):
        message = (
            "The T1w series' pixels are not square, which some navigation systems misread; check "
            "the map's outline there, or fit with a series of square pixels."
        )
        notices.append(Notice(Code.OBLONG_PIXELS, message))
    return notices


def place_on(series: Series, result: Result, check_placement: bool) -> PlacedResult:
    """The result on the series, with the export's warnings. A `DataError` says why it cannot be."""
    anatomy = _trusted_anatomy(result, check_placement)
    images = [AnatomicalImage("", anatomy.shape, anatomy.affine, np.eye(4), 1.0, result.backdrop)]
    images += result.context.other_anatomy.images if result.context.other_anatomy else []
    on_grid = [
        image
        for image in images
        if shared_lattice(image.shape, image.affine, series.affine) is not None
    ]
    refusals = []
    for image in on_grid or images[:1]:  # Two series may share a grid, but not their content.
        try:
            lattice = _lattice_to(series, image, result)
        except DataError as error:
            refusals.append(error)
            continue
        placed = PlacedResult(
            result, image.shape, image.motion @ image.affine, lattice, series.pixels.shape
        )
        return replace(placed, result=result.with_notices(_export_notices(series, placed)))
    raise refusals[-1]
