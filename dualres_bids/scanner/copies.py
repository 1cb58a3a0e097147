"""Series that are one scan twice: sent again by an archive, or reconstructed in two ways."""

import filecmp
from collections.abc import Sequence
from dataclasses import replace

import nibabel as nib
import numpy as np

from ..datasets.design.designs import LEAST_VOLUMES
from ..geometry.grids import Array, apply_affine
from .clocks import time_of_day
from .converted import Converted
from .kinds import ConvertedSeries, Kind
from .protocol import Protocol

#: Two scans have independent noise. Reconstructions of one correlate by more than this.
_SHARED_NOISE = 0.5
_VOLUMES_COMPARED = 40


def _start(scan: ConvertedSeries) -> float:
    return float(np.min([time_of_day(file.values) for file in scan.series.files]))


def may_overlap(a: ConvertedSeries, b: ConvertedSeries) -> bool:
    """Whether two runs were scanned at one time, or lack the clocks to tell."""
    seconds = max(each.image.volumes * each.image.repetition for each in (a, b))
    return not abs(_start(a) - _start(b)) >= seconds


def _first_volumes(image: Converted, count: int) -> Array:
    return np.asarray(nib.Nifti1Image.from_filename(image.path).dataobj[..., :count], np.float32)


def _shared_noise(a: Converted, b: Converted) -> float:
    """How the changes from volume to volume correlate in the median bright voxel.

    That is sin(pi/2 mean(sign x sign y)), so that no single volume decides. The first third is left
    out, since all runs darken alike until they are steady.
    """
    count = min(a.volumes, b.volumes, _VOLUMES_COMPARED)
    own, other = (_first_volumes(image, count)[..., count // 3 :] for image in (a, b))
    level = own.mean(axis=3)
    voxels = np.argwhere(level > level.mean())
    voxels = voxels[:: max(len(voxels) // 2000, 1)]
    there = np.rint(apply_affine(np.linalg.inv(b.affine) @ a.affine, voxels)).astype(int)
    inside = ((there >= 0) & (there < other.shape[:3])).all(axis=1)
    if not inside.any():
        return 0.0
    x = np.diff(own[tuple(voxels[inside].T)])
    y = np.diff(other[tuple(there[inside].T)])
    return float(np.sin(np.pi / 2 * np.median(np.sign(x * y).mean(axis=1))))


def _are_one_scan(a: ConvertedSeries, b: ConvertedSeries) -> bool:
    if filecmp.cmp(a.image.path, b.image.path, shallow=False):
        return True
    are_runs = all(each.kind is Kind.RUN and each.image.volumes >= LEAST_VOLUMES for each in (a, b))
    return are_runs and may_overlap(a, b) and _shared_noise(a.image, b.image) > _SHARED_NOISE


def with_copies_passed_over(
    scans: Sequence[ConvertedSeries], protocol: Protocol | None
) -> list[ConvertedSeries]:
    """The scans, of which one serves for each acquisition: the protocol's, or the least processed.

    Copies that the protocol gives by their own numbers all serve.
    """
    choices = [task.series for task in protocol.tasks] if protocol else []

    def is_numbered(scan: ConvertedSeries) -> bool:
        is_given = any(choice.numbers and scan.is_among(choice) for choice in choices)
        return is_given or bool(scan.overrule.use_as)

    def rank(scan: ConvertedSeries) -> tuple[object, ...]:
        is_taken = any(map(scan.is_among, choices))
        is_processed = not scan.image.types.isdisjoint({"NORM", "DIS2D", "DIS3D"})
        volumes = scan.image.volumes
        return not is_numbered(scan), not is_taken, -volumes, is_processed, scan.series.label

    originals: list[ConvertedSeries] = []
    copies: dict[int, ConvertedSeries] = {}
    for scan in sorted((each for each in scans if each.images and not each.fault), key=rank):
        original = next((each for each in originals if _are_one_scan(each, scan)), None)
        if not original or (is_numbered(scan) and original.series.number != scan.series.number):
            originals.append(scan)
            continue
        fault = f"a copy of series {original.series.number}"
        if original.series.number == scan.series.number:
            fault += "; it has the same number, so to use it, take the other out of the folder"
        copies[scan.series.label] = replace(scan, kind=Kind.COPY, fault=fault)
    return [copies.get(scan.series.label, scan) for scan in scans]
