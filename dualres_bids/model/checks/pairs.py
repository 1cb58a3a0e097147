"""Checks between the images of a fit: their overlap, alignment, order and independence.

`check_pairs` compares each other image with the fine one, in this order:

1. They must overlap, or the fit stops.
2. Their offset is estimated from the whole z maps (`geometry.shared_signal`). Unless that is
   conclusive, it is also estimated from the response alone (`focal`).
3. An image is *misaligned* if the offset is beyond chance, and offset - standard error / 2 exceeds
   the mean edge of a fine voxel. That is a warning, and so is a better match in the mirror.
4. Images that are neither should share a clear signal (`signal`). If not, their alignment is
   unchecked, or one of them has failed.
5. The image that was given as the fine one should have the smaller voxels.

An image may be the average of repeated runs, which would hide what differs between those. So
`check_repeats` applies steps 2 and 3 to them, and looks for repeats that respond elsewhere or with
the opposite sign, and for copies among all runs.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from ...errors import DataError
from ...geometry.grids import COARSER, Array, Volume, lookup, voxel_edges, voxel_volume
from ...geometry.rigid import rigid_matrix
from ...geometry.shared_signal import STRONG_CORRELATION, Alignment, compare, overlap, resemblance
from ...notices import Code, Notice
from .focal import focal_shift
from .signal import (
    CLEAR_SCORE_TWO_RUNS,
    WEAK_STRENGTH,
    ScoredRun,
    agreement,
    joint_strength,
    scored,
    signal_strength,
)

# These were set by judgement. The table `alignment` of docs/evidence/maps.md tests the warnings of
# a shift and of a mirror image.

#: At least this share of one image must lie in the other.
_MIN_OVERLAP = 0.1
#: An image of fewer slices than this is a thin slab.
_THIN_SLAB_SLICES = 4
#: A shift of the response alone is beyond chance from this many standard errors on.
_DISPLACED_STANDARD_ERRORS = 2.0
#: Runs that were registered by their images lie closer than this, distortion and all.
_MAX_REGISTERED_OFFSET_MM = 10.0
#: Runs that lie further apart than this may as well be mirrored, so their sides are in doubt.
_SIDE_DOUBT_OFFSET_MM = 15.0
#: Repeats that correlate by less show the opposite of each other.
_OPPOSITE_CORRELATION = -0.15
#: Independent runs do not correlate this well unless they are nearly free of noise.
_COPY_CORRELATION = 0.97


@dataclass(frozen=True)
class PairAlignment:
    """How the image in ``file`` lies on the fine one. Only a shared signal reveals its motion.

    ``overlap`` is the larger share of either mask that lies in the other. ``offset`` is the rms
    displacement and ``offset_error`` its standard error, in mm. ``translation`` is that of the
    centre in mm, and ``rotation`` is in degrees. Those four are ``None`` without a shared signal.
    ``agreement`` is the share of either run's response that the other shows too.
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
    """What the comparisons showed."""

    #: Whether the runs were registered by their images. They then cannot lie far apart, so
    #: responses that do are different ones.
    are_registered: bool = False
    #: How each other image lies on the fine one.
    records: list[PairAlignment] = field(default_factory=list)
    notices: list[Notice] = field(default_factory=list)
    #: Why left and right cannot be trusted, or nothing.
    doubt: str = ""
    signal_strength: float = 0.0
    #: The score of each image, the fine one first.
    runs: list[ScoredRun] = field(default_factory=list)

    def warn_of_alignment(
        self, alignment: Alignment, name: str, other: str, voxel_mm: float
    ) -> None:
        """Warn if the image ``name`` is mirrored, or lies over ``voxel_mm`` from ``other``."""
        if alignment.mirrored:
            self.doubt = f"{name} looks mirrored"
            message = (
                f"The alignment is wrong: {name} matches {other} better when mirrored; check "
                "both headers' orientation before using any result, and that the runs are not of "
                "different tasks, such as one of each hand."
            )
            self.notices.append(Notice(Code.MIRRORED, message, name))
        elif alignment.displaced and alignment.offset - alignment.error / 2 > voxel_mm:
            self._warn_of_offset(alignment.offset, name, other)

    def _warn_of_offset(self, offset: float, name: str, other: str) -> None:
        if self.are_registered and offset > _MAX_REGISTERED_OFFSET_MM:
            self.notices.append(_different_responses(name, other, f"{offset:.0f} mm apart"))
            return
        if offset > _SIDE_DOUBT_OFFSET_MM:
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
        f"{name} and {other} respond {where}, so they may be of different tasks; "
        "check that both are of this task, and if not, make them two: in a protocol by their "
        "series' numbers, and in BIDS by their names."
    )
    return Notice(Code.DIFFERENT_RESPONSES, message, name)


def _require_overlap(fine: Volume, other: Volume, name: str) -> float:
    """The images' overlap. Raises a `DataError` about the file ``name`` if there is hardly any."""
    share = overlap(fine, other)
    if share < _MIN_OVERLAP:
        raise DataError.at(
            name,
            f"it and the high-resolution image hardly overlap ({share:.0%} of either lies in "
            "the other), so their alignment is wrong; give a transform, use --align with reference "
            "images, or check --xform.",
        )
    return share


def _is_thin_slab(run: ScoredRun) -> bool:
    return min(run.score.mask.shape) < _THIN_SLAB_SLICES


def _estimate_alignment(
    fine: Volume, other: Volume, fine_run: ScoredRun, other_run: ScoredRun
) -> Alignment:
    """How ``other`` lies on ``fine``: by the whole z maps, or else by the response alone."""
    # Few of the other's voxels lie in a thin slab, but all of the slab's lie in the other.
    if _is_thin_slab(fine_run) and not _is_thin_slab(other_run):
        reverse = compare(other, fine)
        whole = replace(reverse, motion=np.linalg.inv(reverse.motion))
    else:
        whole = compare(fine, other)
    agree_strongly = whole.agree and whole.correlation > STRONG_CORRELATION
    if whole.mirrored or whole.displaced or agree_strongly:
        return whole

    focal = focal_shift(fine_run.score, other_run.score)
    if focal is None:
        return whole
    shift, error = focal
    offset = float(np.linalg.norm(shift))
    displaced = offset > _DISPLACED_STANDARD_ERRORS * error
    whole_is_more_precise = whole.agree and whole.error <= error
    if whole_is_more_precise and not displaced:
        return whole
    return Alignment(
        correlation=whole.correlation,
        agree=True,
        mirrored=False,
        motion=rigid_matrix(np.r_[shift, 0, 0, 0], np.zeros(3)),
        offset=offset,
        error=error,
        displaced=displaced,
    )


def motion_from_maps(fine: Volume, other: Volume, name: str, notices: list[Notice]) -> Array:
    """The motion (4, 4) that lays the z map ``other``, in the file ``name``, on ``fine``.

    It is the identity unless their signal shows a displacement. Then ``notices`` gets a note.
    """
    _require_overlap(fine, other, name)
    alignment = _estimate_alignment(fine, other, scored(fine), scored(other))
    if not alignment.displaced:
        return np.eye(4)
    message = (
        f"With no reference images, {name} was registered by the z maps themselves and "
        f"moved by {alignment.offset:.1f} mm; the offset reported is not independent of that."
    )
    notices.append(Notice(Code.ALIGNED_BY_MAPS, message, name))
    return alignment.motion


def _peak_within(fine: Volume, other: Volume) -> float:
    """The largest size of the score ``other`` where ``fine`` has data."""
    inside = lookup(fine.mask, fine.affine, other.points)
    return np.abs(other.values[inside]).max(initial=0)


def _disagreement(
    alignment: Alignment, names: Sequence[str], runs: Sequence[ScoredRun], region: Volume | None
) -> list[Notice]:
    """A warning if two runs share no signal, or if only one of them has any.

    ``names`` and ``runs`` are those of the fine image and of the other.
    """
    fine_name, other_name = names
    fine, other = runs
    if alignment.mirrored or alignment.displaced or joint_strength(fine, other) >= 1:
        return []
    clear = [name for name, run in zip(names, runs, strict=True) if signal_strength([run]) >= 1]
    if not clear and signal_strength(runs, region) >= WEAK_STRENGTH:  # It takes both to show it.
        return []

    only_one_responds = len(clear) == 1
    # A fine slab that does not cover the other run's response has not failed.
    slab_misses_response = clear == [other_name] and (
        _peak_within(fine.score, other.score) < CLEAR_SCORE_TWO_RUNS
        or alignment.correlation > STRONG_CORRELATION
    )
    if alignment.agree and (slab_misses_response or not only_one_responds):
        return []
    remedy = f" Only {clear[0]} responds; fit it alone." if only_one_responds else ""
    message = (
        f"{other_name} and {fine_name} share no clear signal (correlation "
        f"{alignment.correlation:.2f}), so their alignment could not be checked; the task may have "
        f"failed, or the runs may be far apart, or of different tasks.{remedy}"
    )
    return [Notice(Code.RUNS_DISAGREE, message, other_name)]


def _translation(motion: Array, volume: Volume) -> list[float]:
    """How far the ``motion`` moves the centre of the volume's mask along each axis, in mm."""
    centre = volume.points.mean(axis=0)
    return ((motion @ np.r_[centre, 1])[:3] - centre).tolist()


def check_pairs(
    volumes: list[Volume],
    names: list[str],
    counts: list[int],
    region: Volume | None = None,
    are_registered: bool = False,
) -> PairFindings:
    """Compare every other image with the first. Each is the average of ``counts`` runs.

    ``names`` are their files. The ``region`` is where a response is expected, if that is known.
    """
    runs = [scored(volume, count) for volume, count in zip(volumes, counts, strict=True)]
    fine = volumes[0]
    fine_name = names[0]
    fine_run = runs[0]
    voxel_mm = voxel_edges(fine.affine).mean()
    findings = PairFindings(are_registered, runs=runs)
    for other, name, run in zip(volumes[1:], names[1:], runs[1:], strict=True):
        share = _require_overlap(fine, other, name)
        alignment = _estimate_alignment(fine, other, fine_run, run)
        is_measured = alignment.agree
        findings.records.append(
            PairAlignment(
                file=name,
                overlap=share,
                correlation=alignment.correlation,
                mirrored=alignment.mirrored,
                offset=alignment.offset if is_measured else None,
                offset_error=alignment.error if is_measured else None,
                translation=_translation(alignment.motion, other) if is_measured else None,
                rotation=alignment.degrees if is_measured else None,
                agreement=agreement(fine_run, run),
            )
        )
        findings.warn_of_alignment(alignment, name, fine_name, voxel_mm)
        findings.notices += _disagreement(alignment, (fine_name, name), (fine_run, run), region)
        if voxel_volume(fine.affine) > COARSER * voxel_volume(other.affine):
            message = (
                f"{fine_name} was given as the high-resolution image, but {name} has smaller "
                "voxels; swap them for maps on the finer grid."
            )
            findings.notices.append(Notice(Code.RESOLUTIONS_SWAPPED, message, name))
    findings.signal_strength = signal_strength(runs, region)
    return findings


def _check_repeat(
    findings: PairFindings, first: tuple[str, Volume], repeat: tuple[str, Volume], voxel_mm: float
) -> None:
    """Warn if a ``repeat`` lies elsewhere than the ``first`` run, or responds differently."""
    first_name, first_map = first
    name, repeat_map = repeat
    first_run = scored(first_map)
    repeat_run = scored(repeat_map)
    alignment = _estimate_alignment(first_map, repeat_map, first_run, repeat_run)
    findings.warn_of_alignment(alignment, name, first_name, voxel_mm)

    both_respond = signal_strength([first_run]) >= 1 and signal_strength([repeat_run]) >= 1
    is_opposite = alignment.correlation < _OPPOSITE_CORRELATION
    is_explained = alignment.mirrored or alignment.displaced or is_opposite
    if both_respond and not is_explained and joint_strength(first_run, repeat_run) < WEAK_STRENGTH:
        findings.notices.append(_different_responses(name, first_name, "in different places"))
    if is_opposite:
        message = (
            f"{name} shows the opposite of {first_name} (correlation "
            f"{alignment.correlation:.2f}), and the two were averaged; check its events."
        )
        findings.notices.append(Notice(Code.OPPOSITE_RUNS, message, name))


def check_repeats(findings: PairFindings, stacks: list[list[tuple[str, Volume]]]) -> None:
    """Add what averaging would hide: repeats that moved or disagree, and copies among all runs.

    A *stack* has the name and the z map of each run of one image. The fine one comes first.
    """
    _, fine = stacks[0][0]
    voxel_mm = voxel_edges(fine.affine).mean()
    for first, *repeats in stacks:
        for repeat in repeats:
            _check_repeat(findings, first, repeat, voxel_mm)

    runs = [(name, volume.cropped()) for stack in stacks for name, volume in stack]
    for (earlier_name, earlier), (name, later) in itertools.combinations(runs, 2):
        if resemblance(earlier, later) > _COPY_CORRELATION:
            message = (
                f"{name} looks like a copy of {earlier_name}; counting one run twice makes the map "
                "overconfident, so leave one out."
            )
            findings.notices.append(Notice(Code.DUPLICATE_RUN, message, name))
