"""Patient 1's geometry with ten times the voxels in both images, and data from its kernel."""

import nibabel as nib
import numpy as np
from scipy import ndimage

from dualres_bids.geometry.grids import apply_affine
from dualres_bids.images.statmaps import read_zmap
from dualres_bids.model.covariance.kernels import Kernel
from dualres_bids.simulation.fields import random_volume


def write_large(highres, stdres, folder):
    rng, scale = np.random.default_rng(0), np.diag([*[10 ** (-1 / 3)] * 3, 1])
    paths, truth = [], None
    for name, path, noise in [("high", highres, 2.283), ("std", stdres, 1.956)]:
        small = read_zmap(path).volume
        shape = tuple(round(n / scale[0, 0]) for n in small.mask.shape)
        mask = ndimage.affine_transform(small.mask, scale, output_shape=shape, order=0)
        affine = small.affine @ scale
        if truth is None:
            wider = ndimage.binary_dilation(mask, iterations=4)
            truth, to_fine = (
                random_volume(rng, wider, affine, Kernel(0.887, 0.135)),
                np.linalg.inv(affine),
            )
        voxels = apply_affine(to_fine @ affine, np.argwhere(mask)).T
        data = np.zeros(shape, np.float32)
        data[mask] = ndimage.map_coordinates(truth, voxels, order=1)
        data[mask] += rng.normal(0, noise**0.5, mask.sum())
        paths.append(folder / f"large_{name}.nii.gz")
        nib.save(nib.Nifti1Image(data, affine), paths[-1])
    return paths
