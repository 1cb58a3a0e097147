"""Warnings: each is a sentence for people, with a stable code and a severity for programs."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from enum import Enum
from typing import Literal

#: Grave: do not use the map. Caution: check something first. Note: the map is not in question.
Severity = Literal["grave", "caution", "note"]
#: How pages and the terminal introduce a warning, the gravest first.
HEADINGS: dict[Severity, str] = {"grave": "Do not use this map", "caution": "Check", "note": "Note"}


class Code(Enum):
    """Every kind of warning, with its severity and meaning.

    Programs see a member's name in lower case, with hyphens. A released name never changes.
    """

    NO_CLEAR_SIGNAL = "grave", "noise alone could give this map"
    RUNS_DISAGREE = "grave", "two runs share no signal, so their alignment is unchecked"
    MIRRORED = "grave", "a run matches another better when mirrored"
    MISALIGNED = "grave", "two runs lie over one fine voxel apart"
    OPPOSITE_RUNS = "grave", "averaged repeats have opposite signs"
    DIFFERENT_CONTRASTS = "grave", "the analyses name the contrast differently"
    DIFFERENT_RESPONSES = "grave", "runs of one task respond in different places"
    OTHER_SUBJECT = "grave", "a FEAT directory was made from another subject's data"
    THRESHOLDED = "grave", "an input's values have one sign, or avoid zero"
    NOT_Z_SCALE = "grave", "an input's spread is not that of a z map"
    MISPLACED = "grave", "a transform does not put a run where the anatomy has the brain"
    DESIGN_FAILED = "grave", "confounds or the high pass leave under 30% of a contrast's z"
    REGISTRATION_FAILED = "grave", "raw runs could not be registered to the anatomical image"
    RUNS_UNREGISTERED = "grave", "the registration of two raw runs could not be confirmed"
    TASK_MOTION = "grave", "the head moved with the task, enough to fake a response"
    TIMING_OFF = "grave", "the response lies several seconds off a run's events"
    CHAINS_DISAGREE = "grave", "the chains of hmc are far from converged (R-hat above 1.5)"
    SOLVER_FAILED = "grave", "a linear solve did not converge"
    RUN_FAILED = "grave", "the subject's latest run failed; only in the group's table and page"
    COMPARISON_MODEL = "grave", "the std or naive model was fitted"

    WEAK_SIGNAL = "caution", "the response is weak: noise seldom gives it, but can"
    EXPECTED_ABSENT = "caution", "no area is marked where the task's function is expected"
    EXPECTED_COVERED = "caution", "the lesion or its signal loss covers where a task is expected"
    BELOW_THRESHOLD = "caution", "a credible response is unmarked, since a stronger one exists"
    NO_FIRM_AREA = "caution", "the runs respond, but no firm area of activation is marked"
    RUNS_UNEQUAL = "caution", "the fine run responds far more weakly than another"
    SMOOTHED = "caution", "an input was smoothed"
    EXTREME_VALUE = "caution", "an extreme voxel may be an artefact"
    DUPLICATE_RUN = "caution", "one recording may count twice"
    RESOLUTIONS_SWAPPED = "caution", "the high-resolution image has the larger voxels"
    RESAMPLED_RUNS = "caution", "the runs were resampled to one template grid"
    RUN_LEFT_OUT = "caution", "a run of the task lacks the contrast, source or space of the others"
    FAILED_RUN_LEFT_OUT = "caution", "a run failed, and the others give the map"
    PART_LEFT_OUT = "caution", "part of a run is not used: the head moved, or the response stopped"
    TASK_STOPPED = "caution", "the response stops for a part of a run that is used all the same"
    RESTLESS = "caution", "the head kept moving in a part of a run that is used all the same"
    LATE_NEAR_LESION = "caution", "tissue near the lesion responds 3 s late or more"
    CUE_NEAR_LESION = "caution", "tissue near the lesion responds only as blocks start or end"
    MOSTLY_NEGATIVE = (
        "caution",
        "nine tenths of the marks, or a run's strongest response, are negative",
    )
    ALIGNED_BY_MAPS = "caution", "a run was registered by its z map, for want of a reference image"
    TRANSFORMS_UNUSED = "caution", "only some runs have a transform, or FEAT's is unusable"
    TRANSFORM_GUESSED = "caution", "a bare matrix suits the anatomy only as a world matrix"
    PLACEMENT_UNCHECKED = "caution", "--no-check-placement was given"
    REFERENCE_UNMATCHED = "caution", "a run's reference image does not register to the anatomy"
    SPACES_DIFFER = "caution", "the runs come from different spaces or anatomical images"
    SPACE_ASSUMED = "caution", "nothing shows that a mask and the maps share a template's space"
    MASK_UNUSED = "caution", "a lesion or region is not used, for the reason given"
    STATISTIC_ASSUMED = "caution", "a map was taken for z against the word of its header or name"
    NO_BRAIN_MASK = "caution", "a map has values far beyond the brain"
    INEFFICIENT_CONTRAST = "caution", "the design leaves under 55% of a contrast's z"
    CONDITIONS_POOLED = (
        "caution",
        "events have one trial type or none, but another column may hold them",
    )
    KERNEL_UNCERTAIN = "caution", "the image is too small for the paper's kernel estimate"
    FIELD_MAPS_UNUSED = "caution", "a raw run's field map cannot be used, for the reason given"
    DISTORTION_REJECTED = (
        "caution",
        "the anatomy does not bear out a run's correction, so it was not made",
    )
    DISTORTION_DOUBTFUL = (
        "caution",
        "a correction is unconfirmed, of another session, or off in size",
    )
    BLANK_VOLUMES = "caution", "a run has volumes that are blank, cut short or noise alone"
    HEAD_MOTION = "caution", "a run's mean framewise displacement is over 0.5 mm"
    SOME_TASK_MOTION = "caution", "the head moved a little with the task"
    LOW_SNR = "caution", "a run's temporal SNR is under 20"
    HALVES_DISAGREE = "caution", "the two halves of a run show different responses"
    SIGNAL_LOSS = "caution", "a run lacks signal in over a quarter of the brain near the lesion"
    UNITS_ASSUMED = "caution", "a header's units are missing or impossible"
    SFORM_SKEWED = "caution", "an sform that contradicts the voxel sizes was used"
    FORMS_MIRRORED = "caution", "a header's sform and qform are mirror images"
    NO_ORIENTATION = "caution", "a header has neither form"
    EVENTS_INCOMPLETE = "caution", "events lack values, or lie outside the run"
    EVENTS_REPEATED = "caution", "an event is listed twice, and counts once"
    CONFOUNDS_MISSING = "caution", "confounds are absent, and go unmodelled"
    NOISE_MAPS_UNUSED = "caution", "a run's noise maps do not resemble its z map"
    NOT_CONVERGED = "caution", "the sampler's Monte Carlo error is large"
    KERNEL_TOO_WIDE = "caution", "the kernel had to be clipped to fit the image"
    ANATOMY_UNUSED = "caution", "the anatomical image cannot be placed, or lies elsewhere"
    OTHER_ANATOMY_UNUSED = "caution", "another anatomical image does not register to the anatomy"
    LESION_IMAGE_ASSUMED = "caution", "a lesion may be drawn on any of several images"
    ANATOMY_UNREGISTERED = "caution", "only scanner coordinates tie the runs to the anatomy"
    RAW_MISSING = "caution", "an input lies in a derivatives folder with no dataset above it"
    OTHER_SESSION = "caution", "the anatomy or the lesion mask is from another session"
    LESION_UNMEASURED = "caution", "under half of the lesion's surroundings have fine data"
    PLACEMENT_ROUGH = "caution", "only its outline shows that an exported map lies on the anatomy"
    EXPORT_INCOMPLETE = "caution", "an exported map reaches beyond the image, or has no activation"
    OUTDATED = "caution", "the map is no longer current; only on the page and in an export"
    NO_FRAME_OF_REFERENCE = "caution", "the series of an export has no frame of reference"
    OBLONG_PIXELS = "caution", "the pixels of an export's series are not square"
    RUN_LENGTH = "caution", "a run is shorter than the protocol's paradigm, or much longer"
    RUN_GAP = "caution", "a run has a pause or lacks volumes, and the protocol accepts that"
    PATIENT_DIFFERS = "caution", "the scanner's files do not all give the patient alike"
    DECISION_IN_DOUBT = "caution", "what a person chose no longer suits the data, or is not applied"
    UNCLASSIFIED = "caution", "a workflow passed in a sentence of its own as a note"

    CHANGED_BY_HAND = "note", "a person rejected an area, or accepted a possible one"
    LESION_KEPT = "note", "the lesion that a person gave is used, and not one that was found"
    SEGMENTS_LEFT_OUT = (
        "note",
        "some segments of a mask are not named as the lesion, and do not count",
    )
    RUN_RETIMED = "note", "a run's order, length or repetition time was mended on import"
    QFORM_USED = "note", "the sform is absent or unusable, so the qform was used"
    BASELINE_USED = "note", "a contrast was taken against the events' rest or fixation"
    HIGH_PASS_LOWERED = "note", "the design is slow, so the default high pass was lowered"
    VOLUMES_DROPPED = "note", "a run's first volumes were unsteady, or its last ones noise alone"
    EVENTS_SHIFTED = "note", "events were shifted, as --shift-events asked"
    NO_REST = "note", "a task has no rest, so an exchange of its conditions would go unseen"
    LATE_TISSUE = "note", "some tissue responds 3 s late or more, and was fitted with its delay"
    CUE_RESPONSE = "note", "some tissue responds only as blocks start or end, and is not marked"
    EVENTS_MODULATED = "note", "events were weighted by their modulation column"
    EVENTS_REFORMATTED = "note", "events are not BIDS, and were read as a spreadsheet saves them"
    RAW_INSTEAD = "note", "a derivative has no preprocessed volumes, so raw runs were used"
    DISTORTION_UNCORRECTED = "note", "raw runs were not corrected for distortion"
    FIELD_MAP_ASSUMED = "note", "a run's field map is unnamed, one of several, or of another shim"
    POLARITY_SETTLED = "note", "the polarity of a run was not recorded, and the anatomy settled it"
    ANATOMY_CHOSEN = "note", "there are several anatomical images, and others were passed over"
    NO_ANATOMY = "note", "raw runs have no T1w or UNIT1 image"
    NO_SLICE_TIMING = "note", "a raw run's slices were not shifted in time"
    ONE_RESOLUTION = "note", "only one resolution was found"
    NOISE_ASSUMED = "note", "a lone z map cannot show its noise, so cautious noise was taken"
    NOISE_ORDER_BINDS = "note", "the coarser image looks the noisier one"
    NAMES_WITHHELD = "note", "the atlas could not be matched to the anatomy, so nothing is named"
    FUNCTION_UNPLACED = "note", "no atlas shows where the task's function is expected"
    HANDEDNESS_UNREAD = "note", "participants.tsv has a handedness that cannot be read"
    NO_KNOWN_REGIONS = "note", "a parcellation has none of the regions of laterality"
    NO_TEMPLATE = "note", "TemplateFlow could not supply a template or atlas"

    def __init__(self, severity: Severity, meaning: str) -> None:
        self.severity = severity
        self.meaning = meaning

    @property
    def label(self) -> str:
        """The code as programs see it.

        >>> Code.QFORM_USED.label
        'qform-used'
        """
        return self.name.lower().replace("_", "-")

    @classmethod
    def labelled(cls, label: str) -> "Code":
        """The code that has this `label`."""
        return cls[label.upper().replace("-", "_")]


#: With any of these, a run is as distorted as it was scanned.
DISTORTED = frozenset(
    {Code.DISTORTION_UNCORRECTED, Code.FIELD_MAPS_UNUSED, Code.DISTORTION_REJECTED}
)
#: With any of these, even a strong signal is not the task's.
VOIDING = frozenset({Code.TASK_MOTION, Code.TIMING_OFF})


@dataclass(frozen=True)
class Notice:
    """One warning. Its ``message`` names the file, the cause and the remedy, and is for people.

    The other fields say what it concerns: the name of a ``file``, the ``role`` of that if it is a
    mask, and the ``run`` and ``task``. Warnings that differ only in these are one. A ``headline``
    is for clinicians, where the words of the code's cause would lack a figure.
    """

    code: Code
    message: str
    file: str | None = field(default=None, compare=False)
    role: str | None = field(default=None, compare=False)
    run: str | None = field(default=None, compare=False)
    task: str | None = field(default=None, compare=False)
    headline: str | None = field(default=None, compare=False)


def about(notices: Iterable[Notice], file: str, run: str | None = None) -> list[Notice]:
    """The notices as ones of this file and run, unless they have a file of their own."""
    return [each if each.file else replace(each, file=file, run=run) for each in notices]
