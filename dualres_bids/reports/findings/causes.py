"""A fit's warnings as the first screen gives them: one for each cause, in a clinician's words."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

from ...datasets.layout.titles import run_in_words
from ...notices import Code, Notice, Severity


@dataclass(frozen=True)
class Cause:
    """One reason to doubt a map, which several kinds of warning may show.

    Attributes:
        words: The line on the first screen. A notice's own headline takes its place, and with
            neither, the notice's message does.
        codes: The warnings that show this cause.
        explains: Warnings that follow from it, and so get no line of their own beside it.
        line_per_notice: Whether each notice gets a line, rather than the first speaking for all.
    """

    words: str
    codes: tuple[Code, ...]
    explains: tuple[Code, ...] = ()
    line_per_notice: bool = False


#: The warnings that a weakened response gives, whatever weakened it.
_EFFECTS_OF_WEAK_RESPONSE = (
    Code.NO_CLEAR_SIGNAL,
    Code.RUNS_DISAGREE,
    Code.NO_FIRM_AREA,
    Code.RUNS_UNEQUAL,
    Code.HALVES_DISAGREE,
    Code.NOISE_MAPS_UNUSED,
    Code.MOSTLY_NEGATIVE,
)
#: These matter to whoever uses the map, so only a cause that voids it explains them.
_DOUBTFUL = Code.WEAK_SIGNAL, Code.EXPECTED_ABSENT
_SIGNS_OF_MOTION = Code.RESTLESS, Code.HEAD_MOTION, Code.SOME_TASK_MOTION
_EFFECTS_OF_MOTION = (
    *_EFFECTS_OF_WEAK_RESPONSE,
    Code.LOW_SNR,
    Code.DESIGN_FAILED,
    Code.INEFFICIENT_CONTRAST,
    Code.EXTREME_VALUE,
    Code.BLANK_VOLUMES,
)
_EFFECTS_OF_MISPLACEMENT = (
    Code.ANATOMY_UNUSED,
    Code.MASK_UNUSED,
    Code.REFERENCE_UNMATCHED,
    Code.LESION_UNMEASURED,
)

#: Every grave warning and caution is in one of these. A cause stands before what it explains.
CAUSES = (
    Cause(
        "This map is from an earlier analysis, and is out of date.",
        (Code.OUTDATED, Code.RUN_FAILED),
    ),
    Cause(
        "An earlier decision no longer suits the data.",
        (Code.DECISION_IN_DOUBT,),
        line_per_notice=True,
    ),
    Cause("A scan failed, and was left out.", (Code.FAILED_RUN_LEFT_OUT,), line_per_notice=True),
    Cause(
        "The response does not follow the task’s recorded timing.",
        (Code.TIMING_OFF,),
        (
            *_EFFECTS_OF_WEAK_RESPONSE,
            *_DOUBTFUL,
            Code.OPPOSITE_RUNS,
            Code.MISALIGNED,
            Code.DIFFERENT_RESPONSES,
            Code.SOME_TASK_MOTION,
            Code.EVENTS_INCOMPLETE,
        ),
    ),
    Cause(
        "The head moved with the task. That looks like activation, and hides the real one.",
        (Code.TASK_MOTION,),
        (
            *_SIGNS_OF_MOTION,
            *_EFFECTS_OF_MOTION,
            *_DOUBTFUL,
            Code.MISALIGNED,
            Code.DIFFERENT_RESPONSES,
        ),
    ),
    Cause(
        "The head moved, which can hide activation or mimic it.",
        _SIGNS_OF_MOTION,
        _EFFECTS_OF_MOTION,
    ),
    Cause(
        "Part of a scan was left out.",
        (Code.PART_LEFT_OUT,),
        (Code.INEFFICIENT_CONTRAST, Code.HALVES_DISAGREE, Code.BLANK_VOLUMES),
        line_per_notice=True,
    ),
    Cause(
        "The patient seems to have stopped the task for a time, which weakens the map.",
        (Code.TASK_STOPPED,),
        _EFFECTS_OF_WEAK_RESPONSE,
    ),
    Cause(
        "The task can hardly be told from the other conditions, drift or motion, so working "
        "tissue may be missed.",
        (Code.DESIGN_FAILED, Code.INEFFICIENT_CONTRAST),
        _EFFECTS_OF_WEAK_RESPONSE,
    ),
    Cause(
        "Left and right may be exchanged in one of the scans.",
        (Code.MIRRORED, Code.FORMS_MIRRORED, Code.NO_ORIENTATION),
        (
            Code.MISALIGNED,
            Code.RUNS_DISAGREE,
            Code.NO_CLEAR_SIGNAL,
            Code.ANATOMY_UNUSED,
            Code.MASK_UNUSED,
        ),
    ),
    Cause(
        "The map could not be placed on the anatomical scan, so neither its position nor a "
        "distance can be trusted.",
        (Code.REGISTRATION_FAILED, Code.MISPLACED),
        (*_EFFECTS_OF_MISPLACEMENT, Code.RUNS_UNREGISTERED),
    ),
    Cause(
        "The functional scans do not lie on each other, so the map may be blurred or displaced.",
        (Code.MISALIGNED, Code.RUNS_UNREGISTERED),
        (Code.RUNS_DISAGREE, Code.NO_CLEAR_SIGNAL, Code.RUNS_UNEQUAL, Code.MASK_UNUSED),
    ),
    Cause(
        "Scans of different tasks, or of different people, may have been combined.",
        (Code.DIFFERENT_CONTRASTS, Code.DIFFERENT_RESPONSES, Code.OTHER_SUBJECT),
        (Code.OPPOSITE_RUNS, Code.RUNS_DISAGREE),
    ),
    Cause(
        "The scans do not all give the patient’s name or number alike; check that they are one "
        "person’s.",
        (Code.PATIENT_DIFFERS,),
    ),
    Cause(
        "Two scans of this task show opposite responses.",
        (Code.OPPOSITE_RUNS,),
        _EFFECTS_OF_WEAK_RESPONSE,
    ),
    Cause(
        "An input may not be the unthresholded statistical map that the analysis needs.",
        (Code.THRESHOLDED, Code.NOT_Z_SCALE, Code.STATISTIC_ASSUMED),
        (Code.EXTREME_VALUE, Code.RUNS_UNEQUAL, Code.NOISE_MAPS_UNUSED),
    ),
    Cause(
        "A scan is noisy, so responses may be missed.", (Code.LOW_SNR,), _EFFECTS_OF_WEAK_RESPONSE
    ),
    Cause(
        "No response stands out from noise, or the scans do not share one; the task may have "
        "failed. Unmarked tissue may still work.",
        (Code.NO_CLEAR_SIGNAL, Code.RUNS_DISAGREE),
        (*_EFFECTS_OF_WEAK_RESPONSE, *_DOUBTFUL),
    ),
    Cause("The area that this task should activate is silent.", (Code.EXPECTED_ABSENT,)),
    Cause("", (Code.EXPECTED_COVERED,), line_per_notice=True),
    Cause(
        "The response is weak. Its marks may be noise, and unmarked tissue may still work.",
        (Code.WEAK_SIGNAL,),
        (Code.NO_FIRM_AREA, Code.HALVES_DISAGREE, Code.RUNS_UNEQUAL),
    ),
    Cause(
        "The computation is not exact enough to rely on the edges of the map.",
        (
            Code.CHAINS_DISAGREE,
            Code.SOLVER_FAILED,
            Code.NOT_CONVERGED,
            Code.KERNEL_UNCERTAIN,
            Code.KERNEL_TOO_WIDE,
        ),
    ),
    Cause("This map was made only to compare methods.", (Code.COMPARISON_MODEL,)),
    Cause("Tissue near the lesion responds late.", (Code.LATE_NEAR_LESION,)),
    Cause("Tissue near the lesion responds only briefly.", (Code.CUE_NEAR_LESION,)),
    Cause(
        "The signal mostly falls with the task, instead of rising. Task and rest may be exchanged.",
        (Code.MOSTLY_NEGATIVE,),
        (Code.NO_FIRM_AREA,),
    ),
    Cause(
        "The brain responds, but too weakly for any firm area. Unmarked tissue may still work.",
        (Code.NO_FIRM_AREA,),
    ),
    Cause(
        "A weaker area responds too, but is not marked at this threshold.", (Code.BELOW_THRESHOLD,)
    ),
    Cause(
        "The response differs much between the halves of a scan; the task may not have been done "
        "throughout.",
        (Code.HALVES_DISAGREE,),
        (Code.RUNS_UNEQUAL,),
    ),
    Cause("One scan responds far more weakly than another.", (Code.RUNS_UNEQUAL,)),
    Cause(
        "Much of the brain around the lesion has no signal or was not scanned, so activation "
        "there would go unseen.",
        (Code.SIGNAL_LOSS, Code.LESION_UNMEASURED),
    ),
    Cause(
        "The scans were blurred before this analysis, so areas may look larger than they are.",
        (Code.SMOOTHED, Code.RESAMPLED_RUNS, Code.RESOLUTIONS_SWAPPED),
    ),
    Cause(
        "A scan has artefacts, or images that are damaged. Check the marks against the anatomy.",
        (Code.EXTREME_VALUE, Code.BLANK_VOLUMES, Code.NO_BRAIN_MASK),
    ),
    Cause(
        "One scan may have been counted twice, which makes the map look surer than it is.",
        (Code.DUPLICATE_RUN,),
    ),
    Cause("A scan’s length does not suit its task, so it may be of another.", (Code.RUN_LENGTH,)),
    Cause("A scan has a gap, so its later part may not follow the task’s timing.", (Code.RUN_GAP,)),
    Cause("A scan of this task could not be used.", (Code.RUN_LEFT_OUT,)),
    Cause(
        "The record of the task is incomplete, or may have been misread.",
        (Code.EVENTS_INCOMPLETE, Code.EVENTS_REPEATED, Code.CONDITIONS_POOLED),
    ),
    Cause(
        "Head motion or other noise could not be fully allowed for.",
        (Code.CONFOUNDS_MISSING, Code.NOISE_MAPS_UNUSED),
    ),
    Cause(
        "The map is not shown on the patient’s anatomical scan, which could not be matched to it.",
        (Code.ANATOMY_UNUSED,),
        (Code.MASK_UNUSED,),
    ),
    Cause("The outline of the lesion, or of a region, could not be used.", (Code.MASK_UNUSED,)),
    Cause("", (Code.OTHER_ANATOMY_UNUSED, Code.LESION_IMAGE_ASSUMED), line_per_notice=True),
    Cause(
        "The patient’s original scans were not found, so the anatomical scan or the lesion’s "
        "outline may be missing here.",
        (Code.RAW_MISSING,),
    ),
    Cause(
        "The anatomical scan or the lesion’s outline is from another visit; check that nothing "
        "has changed since.",
        (Code.OTHER_SESSION,),
    ),
    Cause(
        "The map’s position on the anatomy is not confirmed; check it by eye.",
        (
            Code.ALIGNED_BY_MAPS,
            Code.TRANSFORMS_UNUSED,
            Code.TRANSFORM_GUESSED,
            Code.PLACEMENT_UNCHECKED,
            Code.REFERENCE_UNMATCHED,
            Code.SPACES_DIFFER,
            Code.SPACE_ASSUMED,
            Code.ANATOMY_UNREGISTERED,
            Code.PLACEMENT_ROUGH,
            Code.NO_FRAME_OF_REFERENCE,
            Code.OBLONG_PIXELS,
            Code.UNITS_ASSUMED,
            Code.SFORM_SKEWED,
        ),
    ),
    Cause(
        "Distortion was not corrected, so the map may be several millimetres off.",
        (Code.FIELD_MAPS_UNUSED, Code.DISTORTION_REJECTED),
    ),
    Cause(
        "Distortion may be corrected only in part, so the map may be some millimetres off.",
        (Code.DISTORTION_DOUBTFUL,),
    ),
    Cause("The export lacks part of the map, or has no activation.", (Code.EXPORT_INCOMPLETE,)),
    Cause("", (Code.UNCLASSIFIED,), line_per_notice=True),
)


@dataclass(frozen=True)
class Headline:
    """A line of the first screen: one cause in ``words``.

    ``runs`` names the runs that it concerns, and is empty if that is all of them. ``in_full`` is
    the message of its first warning, which has the remedy.
    """

    severity: Severity
    runs: str
    words: str
    in_full: str = field(default="", compare=False)


def _is_grave(notices: Sequence[Notice]) -> bool:
    return any(notice.code.severity == "grave" for notice in notices)


def _words_of(notice: Notice) -> str:
    words = next(cause.words for cause in CAUSES if notice.code in cause.codes)
    return notice.headline or words or notice.message


def _headline(
    words: str, notices: list[Notice], explained: list[Notice], run_count: int
) -> Headline:
    """The line for some ``notices`` of one cause. It is as grave as any that it has explained."""
    runs = list(dict.fromkeys(notice.run for notice in notices if notice.run))
    run_labels = filter(None, map(run_in_words, runs)) if len(runs) < run_count else ()
    grave_effects = [notice for notice in explained if _is_grave([notice])]
    if grave_effects and not _is_grave(notices):
        # A slight cause does not say by itself why the map is void.
        words = f"{words} {_words_of(grave_effects[0])}"
    return Headline(
        severity="grave" if _is_grave(notices + explained) else "caution",
        runs=" and ".join(run_labels),
        words=words,
        in_full=notices[0].message,
    )


def headlines(notices: Sequence[Notice], run_count: int) -> Iterator[Headline]:
    """Reduce a fit's ``notices`` to one headline for each cause, in the order of `CAUSES`.

    A cause that was seen in certain runs explains only notices of those runs, or of the whole fit.
    ``run_count`` includes any runs that were left out.
    """
    remaining = list(notices)
    for cause in CAUSES:
        of_cause = [notice for notice in remaining if notice.code in cause.codes]
        if not of_cause:
            continue
        runs = {notice.run for notice in of_cause}
        concerns_whole_fit = None in runs
        explained = [
            notice
            for notice in remaining
            if notice.code in cause.explains
            and (concerns_whole_fit or notice.run is None or notice.run in runs)
        ]
        remaining = [notice for notice in remaining if notice not in of_cause + explained]
        by_words: dict[str, list[Notice]] = {}
        for notice in of_cause:
            words = _words_of(notice if cause.line_per_notice else of_cause[0])
            by_words.setdefault(words, []).append(notice)
        for words, group in by_words.items():
            yield _headline(words, group, explained, run_count)
