"""A raw run's reference image, and the brain in it."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from scipy import ndimage

from ...datasets.design.designs import require_volumes
from ...datasets.layout.paths import run_stem
from ...errors import DataError
from ...files import PathLike, scratch
from ...geometry.brain import brain_mask, is_a_brain
from ...geometry.grids import Array, same_grid, voxel_edges
from ...geometry.register_alike import warp_between
from ...images.formats import open_image
from ...images.headers import read_geometry
from ...images.nifti import Image, frame_of, read_image
from ...preprocess.motion import realign, reference_of
from ...preprocess.niimath import Niimath
from ...preprocess.nuisance import EARLY_VOLUMES, count_unsteady, in_millimetres, motion_parameters
from .. import Results

#: An image with a larger share of negative values is no magnitude image.
MOST_NEGATIVE_SHARE = 0.2
#: A volume is blank unless its mean is above this share of the median volume's.
_BLANK_SHARE = 0.25

# When a repeat of a protocol shares the reference image of an earlier run. These were set by
# judgement.
#: The head may have moved this far between the two.
_MOST_MOTION_MM = 6.0
#: Once they are realigned, their detail must correlate above this.
_LEAST_CORRELATION = 0.65
#: In nine tenths of the brain, their distortions must differ by less than this.
_MOST_WARP_MM = 1.0
#: Only voxels this deep inside the head are compared, since any two heads match in outline.
_LEAST_DEPTH_MM = 6.0
#: There must be this many such voxels.
_FEWEST_VOXELS = 100
#: The detail is the image less its Gaussian blur with this standard deviation.
_DETAIL_SIGMA_MM = 3


def _can_share(reference: Array, earlier: Image, affine: Array, niimath: Niimath) -> bool:
    """Whether a run with this ``reference`` can be realigned to an ``earlier`` run's instead."""
    target = earlier.frame.to_file_order(earlier.volume.data)
    if not same_grid(reference.shape, affine, target.shape, earlier.geometry.affine):
        return False
    series, box, motions = realign(niimath, [reference, reference], target)
    parameters = motion_parameters(motions, affine, reference.shape)
    distance = np.linalg.norm(in_millimetres(parameters)[0])
    realigned = series[..., 0]
    target = target[box]
    edges = voxel_edges(affine)
    head = ndimage.binary_fill_holes(np.minimum(realigned, target) > target.mean())
    inside = ndimage.distance_transform_edt(head, edges) > _LEAST_DEPTH_MM
    if distance > _MOST_MOTION_MM or inside.sum() < _FEWEST_VOXELS:
        return False
    details = [
        (image - ndimage.gaussian_filter(image, _DETAIL_SIGMA_MM / edges))[inside]
        for image in (realigned, target)
    ]
    soft_signs = np.tanh(details / np.median(np.abs(details)))
    has_data = realigned > 0
    compared = head & ndimage.minimum_filter(has_data, 3)
    warp = warp_between(np.where(has_data, realigned, target), target, edges, compared)[inside]
    is_alike = np.corrcoef(soft_signs)[0, 1] > _LEAST_CORRELATION
    return bool(is_alike and np.percentile(warp, 90) < _MOST_WARP_MM)


def _steady_volumes(volumes: Sequence[Array], bold_file: PathLike) -> tuple[list[Array], int]:
    """Those of a run's first ``volumes`` that are steady and not blank, and the unsteady count."""
    levels = np.array([volume.mean() for volume in volumes])
    not_blank = np.flatnonzero(levels > _BLANK_SHARE * max(np.median(levels), 0))
    if len(not_blank) < len(levels) / 2:
        raise DataError.at(bold_file, "most of its first volumes are blank; convert the run again.")
    skipped = count_unsteady(levels[not_blank])
    unsteady = int(not_blank[skipped]) if skipped else 0
    return [volumes[k] for k in not_blank[skipped:]], unsteady


def estimate_reference(
    bold_file: PathLike, out_dir: PathLike, xform: str, repeat_of: PathLike | None = None
) -> Results:
    """Write the image that a run is to be realigned to, and count its unsteady volumes.

    ``repeat_of`` is the reference image of an earlier run. It becomes this run's too if the head
    has hardly moved since, so that the two runs can be averaged.
    """
    image = open_image(bold_file, series=True)
    require_volumes(bold_file, len(image.blocks))
    geometry = read_geometry(image, xform)
    frame = frame_of(image, geometry)[0]
    edges = voxel_edges(geometry.affine)
    volumes = image.first_volumes(EARLY_VOLUMES)
    if np.mean(volumes[-1] < 0) > MOST_NEGATIVE_SHARE:
        raise DataError.at(
            bold_file,
            "a fifth of its values are negative, as in a phase image, which is not supported; "
            "give the magnitude.",
        )
    steady, unsteady = _steady_volumes(volumes, bold_file)
    earlier = read_image(repeat_of, xform) if repeat_of else None
    with scratch(out_dir) as folder:
        niimath = Niimath(str(bold_file), edges, folder)
        reference = reference_of(niimath, steady)
        is_shared = earlier and _can_share(reference, earlier, geometry.affine, niimath)
    data = earlier.volume.data if earlier and is_shared else frame.from_file_order(reference)
    path = Path(out_dir, f"{run_stem(bold_file)}_desc-hmc_boldref.nii.gz")
    return {"reference": frame.write(path, data, "dualres BOLD reference"), "unsteady": unsteady}


def mask_brain(reference_file: PathLike, out_dir: PathLike, xform: str) -> dict[str, Path]:
    """Write the mask of where a BOLD reference image has brain with signal."""
    image = read_image(reference_file, xform, average=True)
    mask = brain_mask(image.volume)
    if not is_a_brain(mask, image.volume.affine):
        raise DataError.at(reference_file, "no brain was found in it; give a BOLD run of a head.")
    path = Path(out_dir, f"{run_stem(reference_file)}_desc-brain_mask.nii.gz")
    return {"mask": image.frame.write(path, mask, "dualres brain mask")}
