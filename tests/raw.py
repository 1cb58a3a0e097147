"""A small raw dataset of a simulated head, whose motion and response are known."""

from dataclasses import replace
from functools import cache

import numpy as np

from dualres_bids.geometry.grids import apply_affine
from dualres_bids.geometry.resampling import coarsened
from dualres_bids.geometry.rigid import rigid_matrix
from dualres_bids.simulation.scanner import RunProtocol, draw_head_motion, save_image
from tests import synthetic as syn
from tests.fields import Encoding, sinus_and_ears, write_field_map
from tests.phantom import draw_head

QUICK = ("--nprocs", 1, *syn.FEW)
PROTOCOLS = {"a": RunProtocol((4.0, 4.0, 4.0), 60, 52), "b": RunProtocol((5.0, 5.0, 5.5), 80, 52)}
#: Where the head lies in each run, in mm and degrees, relative to the T1w image.
POSITIONS = {"a": (4, -3, 2, 3, -2, 4), "b": (-2, 3, -3, -3, 2, 0)}


@cache
def head(seed=0):
    return draw_head(np.random.default_rng(seed), edge=2.0)


def write_raw(root, runs="ab", t1w=0, responds=True, nod=0.0):
    """``t1w`` is the seed of the anatomy's head, or None. The head may ``nod`` during the task."""
    own, rng = head(), np.random.default_rng(1)
    own = replace(own, activity=replace(own.activity, data=own.activity.data * responds))
    syn.write(root / "dataset_description.json", {"Name": "raw", "BIDSVersion": "1.10.0"})
    if t1w is not None:
        anatomy, anat = head(t1w).t1w, root / "sub-01/anat"
        save_image(anat / "sub-01_T1w.nii.gz", anatomy.data, anatomy.affine)
        save_image(anat / "sub-01_label-lesion_roi.nii.gz", own.lesion.astype("u1"), anatomy.affine)
    for acq in runs:
        protocol = PROTOCOLS[acq]
        positions = POSITIONS[acq] + draw_head_motion(rng, protocol.volumes)
        positions += nod * np.outer(protocol.blocks, (0, 0.3, 0.6, 0.8, 0, 0))
        protocol.write(root / f"sub-01/func/sub-01_task-t_acq-{acq}", own, positions, rng, "words")
    return root


def position_of(acq):
    """The motion of the head from the T1w image to a run."""
    return rigid_matrix(np.r_[POSITIONS[acq][:3], np.radians(POSITIONS[acq][3:])], np.zeros(3))


def undistorted(seed=0, edge=4.0):
    """A BOLD image of a head, where the T1w image has it."""
    return coarsened(head(seed).bold, edge)


def with_field_map(subject, acqs, kind, encodings=None):
    """Distort runs by `sinus_and_ears`, and write a field map of that ``kind``, if any."""
    for acq in acqs:
        back = np.linalg.inv(position_of(acq))
        (bold,) = subject.glob(f"func/*acq-{acq}_bold.nii.gz")
        encoding = (encodings or {}).get(acq, Encoding())
        encoding.rewrite(bold, lambda points, m=back: sinus_and_ears(apply_affine(m, points)))
    if kind:
        stem = subject / "fmap/sub-01"
        write_field_map(stem, kind, sinus_and_ears, undistorted(), Encoding())


def uniform(t1w):
    """A T1w image as an MP2RAGE's ratio would be: with speckle for air and bone."""
    speckle = np.random.default_rng(0).uniform(0, 4095, t1w.shape)
    return np.where(t1w < 20, speckle, np.minimum(t1w * 22.0, 4095)).astype("i2")
