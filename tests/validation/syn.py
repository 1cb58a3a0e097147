"""Our warp beside ANTs' masked SyN: `python -m tests.validation.syn MORE_DATA`.

It needs antspyx, whose pins contradict ours, and so is no part of `make validate`. Both warps have
the same 2 mm template, leave the same lesion out, and carry the same labels.
"""

import sys
import time
from pathlib import Path

import ants
import numpy as np
import pandas as pd
from scipy import ndimage

from dualres_bids.datasets.surroundings.cerebra import read_atlas, read_template
from dualres_bids.geometry.grids import LPS, Volume, apply_affine, lookup, voxel_edges
from dualres_bids.geometry.register_to_template import register_to_template, without_lesion
from dualres_bids.geometry.resampling import coarsened, nearest_on
from dualres_bids.images.nifti import read_image

from .gliomas import gliomas_in, precentral_dice
from .names import FREESURFER

#: Each one's options for ANTs, and whether it is quick enough for all the gliomas.
_WARPS = {
    "ours": (None, True),
    "SyN, as it comes": ({}, True),
    "SyN, by correlation": (
        {"syn_metric": "CC", "syn_sampling": 2, "reg_iterations": (40, 20, 10)},
        False,
    ),
}


def _for_ants(volume):
    place, edges = LPS @ volume.affine, voxel_edges(volume.affine)
    data = volume.data.astype("f4")
    return ants.from_numpy(data, tuple(place[:3, 3]), tuple(edges), place[:3, :3] / edges)


def _ours(image, lesion, points):
    found = register_to_template(without_lesion(image, lesion), lesion, read_template())
    return found.warp.to_template(points)


def _theirs(image, lesion, points, **options):
    template = read_template()
    small = coarsened(image.cropped(8), 2.0)
    counted = ~nearest_on(lesion, image.affine, small.mask.shape, small.affine)
    found = ants.registration(
        ants.n4_bias_field_correction(_for_ants(small), shrink_factor=2),
        _for_ants(template.within(template.mask)),
        "SyN",
        mask=_for_ants(Volume(counted, counted, small.affine)),
        mask_all_stages=True,
        **options,
    )
    table = pd.DataFrame(apply_affine(LPS, points), columns=list("xyz"))
    moved = ants.apply_transforms_to_points(3, table, found["fwdtransforms"])
    return apply_affine(LPS, moved.to_numpy())


def main(more):
    atlas = read_atlas()
    gap, nearest = ndimage.distance_transform_edt(atlas.data == 0, return_indices=True)
    widened = np.where(gap <= 3, atlas.data[tuple(nearest)], 0)
    truth = read_image(more / FREESURFER / "aparc+aseg.mgz").volume
    cortex = truth.within((truth.data > 1000) & (truth.data % 1000 > 0))
    healthy = read_image(more / FREESURFER / "norm.mgz").volume
    for name, (options, is_quick) in _WARPS.items():

        def labels(*case, options=options):
            places = _ours(*case) if options is None else _theirs(*case, **options)
            return lookup(widened, atlas.affine, places)

        start = time.process_time()
        found = labels(healthy, np.zeros_like(healthy.mask), cortex.points[::3])
        dice = []
        for glioma in gliomas_in(more) if is_quick else ():
            lesion, points = glioma.image("seg").mask, glioma.healthy_points
            both = (labels(glioma.image(kind), lesion, points) for kind in ("t1", "t1ce"))
            dice.append(precentral_dice(*both))
        seconds = (time.process_time() - start) / (1 + 2 * len(dice))
        agreement = np.mean(found == cortex.values[::3])
        print(f"{name}: FreeSurfer's label in {agreement:.1%}, {seconds:.0f} s of CPU an image")
        if dice:
            print(f"  precentral Dice {np.mean(dice):.2f}, at least {min(dice):.2f}", flush=True)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
