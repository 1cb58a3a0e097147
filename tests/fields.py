"""Known fields: what they do to a run, and the field maps that a scanner would take of them."""

import json
from dataclasses import dataclass
from pathlib import Path

import nibabel as nib
import numpy as np
from nitransforms.linear import load
from scipy import ndimage

from dualres_bids.geometry.grids import Volume, apply_affine, grid_points
from dualres_bids.geometry.rigid import rigid_matrix
from tests import synthetic as syn

KINDS = ("phasediff", "phases", "fieldmap", "epi", "runs")
ECHOES = 0.00492, 0.00738
#: The head lies this much elsewhere in a field map than in the run.
MOVED = rigid_matrix(np.r_[2, -3, 2, np.radians([3, -1, 2])], np.zeros(3))


def sinus_and_ears(points):
    """A field in Hz for the simulated head, like a real one in its size and its shape."""

    def blob(centre, width):
        return np.exp(-np.square((points - centre) / width).sum(axis=-1) / 2)

    ears = blob((52, -8, -32), 15) + blob((-52, -8, -32), 15)
    return 120 * blob((0, 45, -28), 17) - 70 * ears + 0.25 * points[..., 2] + 0.1 * points[..., 0]


def at(volume, points, order=1):
    voxels = apply_affine(np.linalg.inv(volume.affine), points)
    return ndimage.map_coordinates(volume.data, np.moveaxis(voxels, -1, 0), None, order, "nearest")


def points_of(shape, affine):
    return grid_points(shape[:3], affine).reshape(*shape[:3], 3)


def distorted(series, shifts, axis):
    """A series (x, y, z, t) as an echo-planar scan shows it, given ``shifts`` in voxels.

    Thin parts of each voxel go to their places, and each spreads there as a sinc.
    """
    lines, moves = np.moveaxis(series, axis, 2), np.moveaxis(shifts, axis, 2)
    own = np.arange(size := lines.shape[2])
    parts = np.arange(-4, size + 4, 0.5)
    spline = [ndimage.map_coordinates(row, [parts], mode="nearest") for row in np.eye(size)]
    split, shown = np.float32(spline).T, []
    for plane, move in zip(lines, moves, strict=True):
        gaps = own[:, None] - (parts + move @ split.T)[:, None, :]
        spread = np.float32(np.sinc(gaps) * np.sinc(gaps / 4) * (np.abs(gaps) < 4) / 2)
        shown.append(spread @ split @ plane.astype(np.float32))
    return np.moveaxis(np.abs(shown), 2, axis)


@dataclass(frozen=True)
class Encoding:
    """Phase encoding along an ``axis`` of the arrays here, for a readout of so many ``seconds``.

    Files have their axes in the ``order`` given, and the ``flipped`` ones reversed.
    """

    axis: int = 1
    seconds: float = 0.035
    order: tuple = (0, 1, 2)
    flipped: tuple = ()

    def opposed(self):
        return Encoding(self.axis, -self.seconds, self.order, self.flipped)

    @property
    def keys(self):
        negative = (self.seconds < 0) != (self.axis in self.flipped)
        direction = "ijk"[self.order.index(self.axis)] + ("-" if negative else "")
        return {"PhaseEncodingDirection": direction, "TotalReadoutTime": abs(self.seconds)}

    def save(self, path, data, affine, keys):
        turn = [[self.order.index(k), -1 if k in self.flipped else 1] for k in range(3)]
        syn.save(syn.image_of(data.astype(np.float32), affine).as_reoriented(np.array(turn)), path)
        syn.write(path.with_name(path.name.partition(".")[0] + ".json"), keys)

    def scanned(self, series, affine, field):
        """``field`` gives the Hz at points (..., 3)."""
        return distorted(series, self.seconds * field(points_of(series.shape, affine)), self.axis)

    def rewrite(self, bold, field, **more):
        """Distort the run in a file."""
        image, sidecar = nib.load(bold), bold.with_name(bold.name.partition(".")[0] + ".json")
        series = self.scanned(image.get_fdata(dtype="f4"), image.affine, field)
        keys = json.loads(sidecar.read_text()) | self.keys | more
        keys["SliceEncodingDirection"] = "ijk"[self.order.index(2)] + "-" * (2 in self.flipped)
        self.save(bold, series, image.affine, keys)


def write_field_map(stem, kind, field, head, encoding, moved=MOVED, **keys):
    """A field map on the grid of the undistorted image ``head``, once that has ``moved``."""
    rng, stem = np.random.default_rng(0), Path(stem)
    centre = apply_affine(head.affine, (np.array(head.data.shape) - 1) / 2)
    about = nib.affines.from_matvec(np.eye(3), centre)
    back = about @ np.linalg.inv(moved) @ np.linalg.inv(about)
    points = points_of(head.data.shape, back @ head.affine)
    magnitude, hertz = np.maximum(at(head, points, 3), 0), field(points)
    level = 0.015 * np.median(magnitude[magnitude > magnitude.mean()])

    def noisy(signal):
        return signal + level * (rng.normal(size=signal.shape) + 1j * rng.normal(size=signal.shape))

    def save(ending, data, **more):
        encoding.save(stem.with_name(f"{stem.name}_{ending}.nii"), data, head.affine, more | keys)

    if kind == "epi":
        for label, own in (("A", encoding), ("B", encoding.opposed())):
            image = distorted(magnitude[..., None], own.seconds * hertz, own.axis)[..., 0]
            save(f"dir-{label}_epi", np.abs(noisy(image)), **own.keys)
        return
    coil = 0.02 * points[..., 0] + 1
    echoes = [noisy(magnitude * np.exp(1j * (coil + 2 * np.pi * time * hertz))) for time in ECHOES]
    difference = np.angle(echoes[1] / echoes[0])
    save("magnitude" if kind == "fieldmap" else "magnitude1", np.abs(echoes[0]))
    if kind == "phasediff":
        times = {"EchoTime1": ECHOES[0], "EchoTime2": ECHOES[1]}
        save("phasediff", np.round(difference * 4095 / np.pi), **times)
    elif kind == "phases":
        save("magnitude2", np.abs(echoes[1]))
        for number, (echo, time) in enumerate(zip(echoes, ECHOES, strict=True), start=1):
            save(f"phase{number}", np.angle(echo), EchoTime=time, Units="rad")
    else:
        error = np.angle(np.exp(1j * difference) / np.exp(2j * np.pi * np.ptp(ECHOES) * hertz))
        save("fieldmap", hertz + error / (2 * np.pi * np.ptp(ECHOES)), Units="Hz")


def transform(folder, stem, to):
    """A run's published transform, as a motion of its points."""
    (path,) = folder.glob(f"**/{stem}_from-boldref_to-{to}_mode-image_xfm.txt")
    return np.linalg.inv(load(path, fmt="itk").matrix)


def placed(folder, stem, seen, way):
    """Where the app's derivatives put the tissue that a raw run shows at ``seen`` (n, 3).

    A hertz moves tissue by ``way`` (3,) mm.
    """
    points = seen
    if list(folder.glob(f"**/{stem}_desc-coreg_boldref.nii.gz")):
        (image,) = map(nib.load, folder.glob("**/fmap/*_fieldmap.nii.gz"))
        field = Volume(image.get_fdata(), None, image.affine)
        motion = transform(folder, stem, "fieldmap")
        for _ in range(40):
            points = (points + seen - at(field, apply_affine(motion, points))[:, None] * way) / 2
    return apply_affine(transform(folder, stem, "T1w"), points)
