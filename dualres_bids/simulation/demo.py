"""A small simulated dataset: two patients with a lesion beside their language areas."""

import gzip
from pathlib import Path

import nibabel as nib
import numpy as np
from scipy import ndimage

from .. import __version__
from ..errors import OutputError
from ..files import write_bytes, write_text
from ..geometry.grids import Array, Volume, apply_affine
from ..model.covariance.kernels import Kernel
from ..text import read_json, to_json
from .fields import centred_grid, radius, random_volume

NAME = "dualres-bids demo (simulated)"
_EXTENT = (156.0, 190.0, 140.0)
_BRAIN = (66.0, 84.0, 58.0)
#: Centre, width and height of each response, for a patient whose left side dominates.
_RESPONSES = [
    ((-46, 26, 10), (9, 11, 9), 5.0),
    ((-52, -30, 6), (8, 15, 8), 5.5),
    ((-40, -4, 34), (7, 7, 7), 4.0),
    ((-28, -58, -16), (8, 10, 6), 3.5),
    ((50, -28, 6), (6, 8, 6), 3.5),
    ((0, -50, 24), (9, 9, 8), -3.5),
]
_LESION = ((-42.0, -2.0, 4.0), (12.0, 13.0, 11.0))


def _save(path: Path, data: Array, affine: Array) -> None:
    image = nib.Nifti1Image(data, affine)
    image.set_qform(affine, "scanner")
    image.header.set_xyzt_units("mm")
    write_bytes(path, gzip.compress(image.to_bytes(), compresslevel=1, mtime=0))


def _anatomy(rng: np.random.Generator, points: Array, lesion: Array) -> Array:
    """Something like a T1-weighted head: scalp, folded cortex, ventricles and the lesion."""
    depth = radius(points, (0, 0, 0), _BRAIN)
    folds = ndimage.gaussian_filter(rng.normal(size=depth.shape), 3.2)
    folds = np.abs(folds) / folds.std()
    fissure = np.abs(points[..., 0]) / 4 + 3 * (depth < 0.42)
    nearness = np.minimum(folds + 9 * np.maximum(0.8 - depth, 0), fissure)
    image = np.select(
        [depth > 0.99, nearness < 0.14, (nearness < 0.6) | (depth > 0.95)], [15, 30, 105], 165.0
    )
    for x in (-9, 9):
        image[radius(points, (x, -4, 6), (5, 26, 8)) < 1] = 25
    image[lesion < 1] = np.where(lesion < 0.7, 55, 85)[lesion < 1]
    image[(depth > 1.06) & (depth < 1.12)] = 130
    image = ndimage.gaussian_filter(image, 0.6) + rng.normal(0, 3, depth.shape)
    return (np.clip(image, 1, 255) * (depth < 1.14)).astype(np.uint8)


def _activity(rng: np.random.Generator, side: Array) -> Volume:
    affine, points = centred_grid(_EXTENT, (2.0, 2.0, 2.0))
    everywhere = np.ones(points.shape[:3], bool)
    field = random_volume(rng, everywhere, affine, Kernel.from_fwhm(0.25, 9.0, 1.0))
    for centre, width, height in _RESPONSES:
        field += height * np.exp(-(radius(points * side, centre, width) ** 2) / 2)
    return Volume(field, everywhere, affine)


def _write_subject(root: Path, subject: str, side: Array, rng: np.random.Generator) -> None:
    affine, points = centred_grid(_EXTENT, (1.25, 1.25, 1.25))
    lesion = radius(points * side, *_LESION)
    anat = root / f"sub-{subject}" / "anat"
    _save(anat / f"sub-{subject}_desc-preproc_T1w.nii.gz", _anatomy(rng, points, lesion), affine)
    _save(anat / f"sub-{subject}_label-lesion_mask.nii.gz", (lesion < 1).astype(np.uint8), affine)
    write_bytes(anat / f"sub-{subject}_desc-preproc_T1w.json", to_json({"SkullStripped": False}))
    write_bytes(anat / f"sub-{subject}_label-lesion_mask.json", to_json({"Type": "Lesion"}))

    truth = _activity(rng, side)
    for name, edges, noise in [("fine", (2.4, 2.4, 2.6), 1.45), ("coarse", (3.6, 3.6, 4.0), 1.1)]:
        affine, points = centred_grid(_EXTENT, edges)
        voxels = np.moveaxis(apply_affine(np.linalg.inv(truth.affine), points), -1, 0)
        z = ndimage.map_coordinates(truth.data, voxels, order=1) + rng.normal(
            0, noise, voxels.shape[1:]
        )
        z *= radius(points, (0, 0, 0), _BRAIN) < 1
        if name == "fine":  # Signal dropout at the lesion's core.
            z *= radius(points * side, *_LESION) > 0.55
        file = f"sub-{subject}_task-reading_acq-{name}_space-T1w_contrast-sentences_stat-z_statmap"
        _save(root / f"sub-{subject}" / "func" / f"{file}.nii.gz", z.astype(np.float32), affine)


def write_dataset(root: Path, seed: int = 0) -> Path:
    """Write the dataset. The first patient's left side dominates, and the second one's right."""
    described = root / "dataset_description.json"
    if any(root.glob("*")) and not (
        described.exists() and read_json(described).get("Name") == NAME
    ):
        raise OutputError(f"{root}: it holds other files; choose a new folder for the demo.")
    makers = [{"Name": "dualres demo", "Version": __version__}]
    content = {"Name": NAME, "BIDSVersion": "1.10.0", "DatasetType": "derivative"}
    write_bytes(described, to_json({**content, "GeneratedBy": makers}))
    write_text(root / ".bidsignore", "*_statmap.*\n")
    write_text(root / "README", "Simulated anatomy and z maps. No real person is shown.\n")
    for number, flip in enumerate((1, -1), start=1):
        rng = np.random.default_rng([seed, number])
        _write_subject(root, f"{number:02d}", np.array([flip, 1, 1]), rng)
    return root
