"""Checks between the images of a fit: their overlap, alignment, order and independence."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from ...errors import DataError
from ...geometry.grids import COARSER, Array, Volume, lookup, voxel_edges, voxel_volume
from ...geometry.rigid import rigid_matrix
from ...geometry.shared_signal import STRONG, Alignment, compare, overlap, resemblance
from ...notices import Code, Notice
from .focal import focal_shift
from .signal import IN_BOTH, WEAK, Scored, agreement, joint_strength, scored, signal_strength

MIN_OVERLAP = 0.1
#: Independent runs do not correlate this well unless they are nearly free of noise.
SAME_DATA = 0.97
#: Runs this far apart may as well be mirrored.
LOST_MM = 15.0
#: Runs that were registered by their images lie closer than this, distortion and all.
_REGISTERED_MM = 10.0
_TELL_APART = (
    "check that both are of this task, and if not, make them two: in a protocol by their series' "
    "numbers, and in BIDS by their names"
)
#: Repeats that correlate by less show the opposite of each other.
_OPPOSITE = -0.15
#: A small response counts as displaced from this many standard errors on.
_ERRORS = 2.0
#: An image of fewer slices than this is a thin slab.
_THIN = 4


@dataclass(frozen=True)
class PairAlignment:
    """How the image in ``file`` lies on the fine one. Only a shared signal reveals its motion.

    ``offset`` is the rms displacement in mm, ``translation`` that of the centre, and ``rotation``
    in degrees. ``agreement`` is the share of either run's response that the other shows too.
    """

    file: str
    overlap: float
    correlation: float
    mirrored: bool
    offset: float | None
    offset_error: float | None
    translation: list[float] | None
    rotation: float | None
    agreement: float | None = None


@dataclass
class PairFindings:
    """What the comparisons showed. ``records`` are those of each image with the fine one.

    Runs that ``are_registered`` by their images cannot lie far apart, whatever their responses do.
    """

    are_registered: bool = False
    records: list[PairAlignment] = field(default_factory=list)
    notices: list[Notice] = field(default_factory=list)
    doubt: str = ""
    signal_strength: float = 0.0
    runs: list[Scored] = field(default_factory=list)

    def judge(self, found: Alignment, name: str, other: str, voxel: float) -> None:
        """Warn if the image ``name`` is mirrored, or over a ``voxel`` away from ``other``."""
        if found.mirrored:
            self.doubt = f"{name} looks mirrored"
            message = (
                f"The alignment is wrong: {name} matches {other} better when mirrored; check "
                "both headers' orientation before using any result, and that the runs are not of "
                "different tasks, such as one of each hand."
            )
            self.notices.append(Notice(Code.MIRRORED, message, name))
        elif found.displaced and found.offset - found.error / 2 > voxel:
            self._judge_offset(found.offset, name, other)

    def _judge_offset(self, offset: float, name: str, other: str) -> None:
        if self.are_registered and offset > _REGISTERED_MM:
            self.notices.append(_different_responses(name, other, f"{offset:.0f} mm apart"))
            return
        if offset > LOST_MM:
            self.doubt = self.doubt or f"{name} lies far from {other}"
        remedy = (
            "their images were registered, so check their distortion, and that they are of one task"
            if self.are_registered
            else "if they are of one task, register the runs, give a transform, or use --align"
        )
        message = (
            f"The alignment is off: {name} lies about {offset:.1f} mm from {other}, more than one "
            f"fine voxel; {remedy}."
        )
        self.notices.append(Notice(Code.MISALIGNED, message, name))


def _different_responses(name: str, other: str, where: str) -> Notice:
    message = (
        f"{name} and {other} respond {where}, so they may be of different tasks; {_TELL_APART}."
    )
    return Notice(Code.DIFFERENT_RESPONSES, message, name)


def _require_overlap(fine: Volume, other: Volume, name: str) -> float:
    shared = overlap(fine, other)
    if shared < MIN_OVERLAP:
        raise DataError.at(
            name,
            f"it and the high-resolution image hardly overlap ({shared:.0%} of either lies in "
            "the other), so their alignment is wrong; give a transform, use --align with reference "
            "images, or check --xform.",
        )
    return shared


def _compared(fine: Volume, other: Volume, fine_run: Scored, other_run: Scored) -> Alignment:
    """Compare over the whole brain, and if that finds no displacement, by the response alone."""
    # Few of the other's voxels lie in a thin slab, but all of the slab's lie in the other.
    if min(fine_run.score.mask.shape) < _THIN <= min(other_run.score.mask.shape):
        found = compare(other, fine)
        found = replace(found, motion=np.linalg.inv(found.motion))
    else:
        found = compare(fine, other)
    if found.mirrored or found.displaced or (found.agree and found.correlation > STRONG):
        return found
    if not (focal := focal_shift(fine_run.score, other_run.score)):
        return found
    shift, error = focal
    offset = float(np.linalg.norm(shift))
    displaced = offset > _ERRORS * error
    if found.agree and found.error <= error and not displaced:
        return found
    motion = rigid_matrix(np.r_[shift, 0, 0, 0], np.zeros(3))
    return Alignment(found.correlation, True, False, motion, offset, error, displaced)


def motion_from_maps(fine: Volume, other: Volume, name: str, notices: list[Notice]) -> Array:
    """The motion that aligns two maps by their own signal, with a note that this was done."""
    _require_overlap(fine, other, name)
    found = _compared(fine, other, scored(fine), scored(other))
    if found.displaced:
        message = (
            f"With no reference images, {name} was registered by the z maps themselves and "
            f"moved by {found.offset:.1f} mm; the offset reported is not independent of that."
        )
        notices.append(Notice(Code.ALIGNED_BY_MAPS, message, name))
    return found.motion if found.displaced else np.eye(4)


def _disagreement(
    found: Alignment, names: Sequence[str], runs: Sequence[Scored], region: Volume | None
) -> list[Notice]:
    """A warning if two runs share no signal, or if only one of them has any."""
    if found.mirrored or found.displaced or joint_strength(*runs) >= 1:
        return []
    clear = [name for name, run in zip(names, runs, strict=True) if signal_strength([run]) >= 1]
    if not clear and signal_strength(runs, region) >= WEAK:  # It takes both to show it.
        return []
    remedy = f" Only {clear[0]} responds; fit it alone." if len(clear) == 1 else ""
    fine, other = (run.score for run in runs)
    covered = np.abs(other.values[lookup(fine.mask, fine.affine, other.points)]).max(initial=0)
    # A slab that misses the other run's response has not failed.
    missed = clear == [names[1]] and (covered < IN_BOTH or found.correlation > STRONG)
    if found.agree and (missed or not remedy):
        return []
    message = (
        f"{names[1]} and {names[0]} share no clear signal (correlation {found.correlation:.2f}), "
        "so their alignment could not be checked; the task may have failed, or the runs may be "
        f"far apart, or of different tasks.{remedy}"
    )
    return [Notice(Code.RUNS_DISAGREE, message, names[1])]


def check_pairs(
    volumes: list[Volume],
    names: list[str],
    counts: list[int],
    region: Volume | None = None,
    are_registered: bool = False,
) -> PairFindings:
    """Compare every other image with the first. Each is the average of ``counts`` runs.

    The ``region`` is where a response is expected, if that is known.
    """
    runs = [scored(*each) for each in zip(volumes, counts, strict=True)]
    fine = volumes[0]
    findings = PairFindings(are_registered, runs=runs)
    for other, name, run in zip(volumes[1:], names[1:], runs[1:], strict=True):
        shared = _require_overlap(fine, other, name)
        found = _compared(fine, other, runs[0], run)
        centre = other.points.mean(axis=0)
        shift = (found.motion @ np.r_[centre, 1])[:3] - centre
        findings.records.append(
            PairAlignment(
                file=name,
                overlap=shared,
                correlation=found.correlation,
                mirrored=found.mirrored,
                offset=found.offset if found.agree else None,
                offset_error=found.error if found.agree else None,
                translation=shift.tolist() if found.agree else None,
                rotation=found.degrees if found.agree else None,
                agreement=agreement(runs[0], run),
            )
        )
        findings.judge(found, name, names[0], voxel_edges(fine.affine).mean())
        findings.notices += _disagreement(found, (names[0], name), (runs[0], run), region)
        if voxel_volume(fine.affine) > COARSER * voxel_volume(other.affine):
            message = (
                f"{names[0]} was given as the high-resolution image, but {name} has smaller "
                "voxels; swap them for maps on the finer grid."
            )
            findings.notices.append(Notice(Code.RESOLUTIONS_SWAPPED, message, name))
    findings.signal_strength = signal_strength(runs, region)
    return findings


def check_repeats(findings: PairFindings, stacks: list[list[tuple[str, Volume]]]) -> None:
    """Add what averaging would hide: repeats that moved or disagree, and copies among all runs."""
    voxel = voxel_edges(stacks[0][0][1].affine).mean()
    for (first_name, first), *repeats in stacks:
        for name, volume in repeats:
            both = scored(first), scored(volume)
            found = _compared(first, volume, *both)
            findings.judge(found, name, first_name, voxel)
            each_responds = all(signal_strength([run]) >= 1 for run in both)
            is_explained = found.mirrored or found.displaced or found.correlation < _OPPOSITE
            if each_responds and not is_explained and joint_strength(*both) < WEAK:
                findings.notices.append(
                    _different_responses(name, first_name, "in different places")
                )
            if found.correlation < _OPPOSITE:
                message = (
                    f"{name} shows the opposite of {first_name} (correlation "
                    f"{found.correlation:.2f}), and the two were averaged; check its events."
                )
                findings.notices.append(Notice(Code.OPPOSITE_RUNS, message, name))
    runs = [(name, volume.cropped()) for stack in stacks for name, volume in stack]
    for (earlier, a), (name, b) in itertools.combinations(runs, 2):
        if resemblance(a, b) > SAME_DATA:
            message = (
                f"{name} looks like a copy of {earlier}; counting one run twice makes the map "
                "overconfident, so leave one out."
            )
            findings.notices.append(Notice(Code.DUPLICATE_RUN, message, name))
