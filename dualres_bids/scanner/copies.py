"""Series that are one scan twice: sent again by an archive, or reconstructed in two ways.

Two reconstructions of one scan share their noise, and two scans do not. With x and y the changes of
a voxel from volume to volume in the two series, their correlation is estimated as

    r = sin(pi / 2 * median over bright voxels of mean over time of sign(x y))

This inverts E[sign(x y)] = 2 / pi * arcsin(r), which holds for Gaussian noise. With signs, no
single volume decides. Using it to find copies is our own method.
"""

import filecmp
from collections.abc import Sequence
from dataclasses import replace

import nibabel as nib
import numpy as np

from ..datasets.design.designs import LEAST_VOLUMES
from ..geometry.grids import Array, apply_affine
from .clocks import time_of_day
from .converted import ConvertedImage
from .kinds import ConvertedSeries, Kind
from .protocol import Protocol

#: Two runs are one scan if their noise correlates by more than this. Set by judgement.
_COPY_CORRELATION = 0.5
#: The noise is compared in at most so many of the first volumes.
_VOLUMES_COMPARED = 40


#: About so many bright voxels are compared.
_VOXELS_COMPARED = 2000


def _start(scan: ConvertedSeries) -> float:
    """The seconds from midnight to a series' first acquisition, or NaN if a file has no time."""
    return float(np.min([time_of_day(file.values) for file in scan.series.files]))


def may_overlap(a: ConvertedSeries, b: ConvertedSeries) -> bool:
    """Whether two runs were scanned at one time, or lack the clocks to tell."""
    seconds = max(scan.image.volumes * scan.image.repetition for scan in (a, b))
    return not abs(_start(a) - _start(b)) >= seconds  # This holds for NaN too.


def _first_volumes(image: ConvertedImage, count: int) -> Array:
    return np.asarray(nib.Nifti1Image.from_filename(image.path).dataobj[..., :count], np.float32)


def _noise_correlation(a: ConvertedImage, b: ConvertedImage) -> float:
    """The correlation r of two runs' noise, by the module's equation.

    The first third of the volumes is left out, since all runs darken alike until they are steady.
    """
    count = min(a.volumes, b.volumes, _VOLUMES_COMPARED)
    data_a = _first_volumes(a, count)[..., count // 3 :]
    data_b = _first_volumes(b, count)[..., count // 3 :]
    mean = data_a.mean(axis=3)
    voxels_a = np.argwhere(mean > mean.mean())
    voxels_a = voxels_a[:: max(len(voxels_a) // _VOXELS_COMPARED, 1)]
    voxels_b = np.rint(apply_affine(np.linalg.inv(b.affine) @ a.affine, voxels_a)).astype(int)
    inside = ((voxels_b >= 0) & (voxels_b < data_b.shape[:3])).all(axis=1)
    if not inside.any():
        return 0.0
    x = np.diff(data_a[tuple(voxels_a[inside].T)])
    y = np.diff(data_b[tuple(voxels_b[inside].T)])
    return float(np.sin(np.pi / 2 * np.median(np.sign(x * y).mean(axis=1))))


def _are_one_scan(a: ConvertedSeries, b: ConvertedSeries) -> bool:
    if filecmp.cmp(a.image.path, b.image.path, shallow=False):
        return True
    are_runs = all(scan.kind is Kind.RUN and scan.image.volumes >= LEAST_VOLUMES for scan in (a, b))
    return (
        are_runs and may_overlap(a, b) and _noise_correlation(a.image, b.image) > _COPY_CORRELATION
    )


def with_copies_passed_over(
    scans: Sequence[ConvertedSeries], protocol: Protocol | None
) -> list[ConvertedSeries]:
    """The scans, of which one serves for each acquisition: the protocol's, or the least processed.

    Copies that the protocol gives by their own numbers all serve.
    """
    selectors = [task.series for task in protocol.tasks] if protocol else []

    def is_numbered(scan: ConvertedSeries) -> bool:
        is_given = any(selector.numbers and scan.is_among(selector) for selector in selectors)
        return is_given or bool(scan.override.use_as)

    def rank(scan: ConvertedSeries) -> tuple[object, ...]:
        is_taken = any(map(scan.is_among, selectors))
        is_processed = not scan.image.types.isdisjoint({"NORM", "DIS2D", "DIS3D"})
        volumes = scan.image.volumes
        return not is_numbered(scan), not is_taken, -volumes, is_processed, scan.series.label

    originals: list[ConvertedSeries] = []
    copies: dict[int, ConvertedSeries] = {}
    usable = [scan for scan in scans if scan.images and not scan.fault]
    for scan in sorted(usable, key=rank):
        original = next((other for other in originals if _are_one_scan(other, scan)), None)
        if not original or (is_numbered(scan) and original.series.number != scan.series.number):
            originals.append(scan)
            continue
        fault = f"a copy of series {original.series.number}"
        if original.series.number == scan.series.number:
            fault += "; it has the same number, so to use it, take the other out of the folder"
        copies[scan.series.label] = replace(scan, kind=Kind.COPY, fault=fault)
    return [copies.get(scan.series.label, scan) for scan in scans]
