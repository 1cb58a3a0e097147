"""A raw run's reference image, and the brain in it."""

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

#: A repeat shares another's reference if it lies within so many mm, and then correlates so well.
_NEAR_MM = 6.0
_ALIKE = 0.65
#: Nor may a tenth of its brain be distorted otherwise by so many mm.
_WARP_MM = 1.0
_DEPTH_MM = 6.0


def _is_near(own: Array, other: Image, affine: Array, job: Niimath) -> bool:
    """Whether a reference image can be moved onto another of the same grid."""
    target = other.frame.outward(other.volume.data)
    if not same_grid(own.shape, affine, target.shape, other.geometry.affine):
        return False
    moved, box, motions = realign(job, [own, own], target)
    distance = np.linalg.norm(in_millimetres(motion_parameters(motions, affine, own.shape))[0])
    # Any two heads match in outline, so only the detail well within it counts.
    images = (moved[..., 0], target[box])
    edges = voxel_edges(affine)
    bright = ndimage.binary_fill_holes(np.minimum(*images) > images[1].mean())
    inside = ndimage.distance_transform_edt(bright, edges) > _DEPTH_MM
    if distance > _NEAR_MM or inside.sum() < 100:
        return False
    details = [(each - ndimage.gaussian_filter(each, 3 / edges))[inside] for each in images]
    signs = np.tanh(details / np.median(np.abs(details)))
    seen = bright & ndimage.minimum_filter(images[0] > 0, 3)
    warp = warp_between(np.where(images[0] > 0, *images), images[1], edges, seen)[inside]
    return bool(np.corrcoef(signs)[0, 1] > _ALIKE and np.percentile(warp, 90) < _WARP_MM)


def estimate_reference(
    bold_file: PathLike, out_dir: PathLike, xform: str, repeat_of: PathLike | None = None
) -> Results:
    """Write the image that a run is to be realigned to; also count its unsteady volumes.

    That is ``repeat_of``, the reference of an earlier run, if the head has hardly moved since.
    """
    image = open_image(bold_file, series=True)
    require_volumes(bold_file, len(image.blocks))
    geometry = read_geometry(image, xform)
    frame = frame_of(image, geometry)[0]
    edges = voxel_edges(geometry.affine)
    volumes = image.first_volumes(EARLY_VOLUMES)
    if np.mean(volumes[-1] < 0) > 0.2:
        raise DataError.at(
            bold_file,
            "a fifth of its values are negative, as in a phase image, which is not supported; "
            "give the magnitude.",
        )
    levels = np.array([volume.mean() for volume in volumes])
    filled = np.flatnonzero(levels > 0.25 * max(np.median(levels), 0))
    if len(filled) < len(levels) / 2:
        raise DataError.at(bold_file, "most of its first volumes are blank; convert the run again.")
    skipped = count_unsteady(levels[filled])
    unsteady = int(filled[skipped]) if skipped else 0
    earlier = read_image(repeat_of, xform) if repeat_of else None
    with scratch(out_dir) as folder:
        job = Niimath(str(bold_file), edges, folder)
        own = reference_of(job, [volumes[k] for k in filled[skipped:]])
        shared = earlier and _is_near(own, earlier, geometry.affine, job)
    data = earlier.volume.data if earlier and shared else frame.inward(own)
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
