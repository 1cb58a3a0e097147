"""The warnings about a run whose timing is off, or in which the patient stopped or moved."""

from collections.abc import Sequence
from pathlib import Path

from ...notices import Code, Notice
from ...preprocess.timing import Timing
from ..layout.index import RECORDING

#: Dummy volumes explain an offset that is this close to their length. Set by judgement.
_DUMMY_TOLERANCE_SECONDS = 2.5
#: Slow vessels may explain a response that is up to this late. Set by judgement.
_SLOWEST_RESPONSE_SECONDS = 10.0


def _late_or_early(offset: float) -> str:
    return f"{abs(offset):.0f} s {'later' if offset > 0 else 'earlier'}"


def timing_notice(bold: Path, timing: Timing, dummies: float, shifted: float) -> Notice:
    """The warning that the response is offset from the events by more than a usual delay.

    The run starts with ``dummies`` seconds of unsteady volumes, and its events have already been
    ``shifted`` by so many seconds.
    """
    offsets = [offset for offset in (timing.offset, timing.alternative) if offset is not None]
    if dummies and any(abs(offset - dummies) <= _DUMMY_TOLERANCE_SECONDS for offset in offsets):
        offsets = [dummies]
        cause = (
            f"Its first {dummies:g} s are dummy volumes, and the onsets probably count from the "
            "volume after them"
        )
    elif offsets[0] > 0:
        cause = "The onsets may leave out dummy volumes that the file has, or the task began late"
    else:
        cause = "The onsets may count dummy volumes that the file lacks, or the scan began late"
    is_due_to_dummies = offsets == [dummies]
    may_be_vascular = 0 < offsets[0] <= _SLOWEST_RESPONSE_SECONDS and not is_due_to_dummies
    caveat = ", unless the vessels are that slow" if may_be_vascular else ""
    amount = " or ".join(map(_late_or_early, offsets))
    run = "_".join(part for part in bold.name.split("_") if part.rpartition("-")[0] in RECORDING)
    seconds = shifted + (dummies if is_due_to_dummies else round(offsets[0]))
    shift = f"{run}={seconds:g}" if run else f"{seconds:g}"
    message = (
        f"In {bold.name} the response comes about {amount} than its events say, so the map may be "
        f"inverted or on the wrong side. {cause}{caveat}. Check the exam's log; then correct the "
        f"events, or fit again with --shift-events {shift}."
    )
    headline = (
        f"The response comes about {amount} than the task’s recorded timing. That timing is "
        f"probably wrong{caveat}. The map may be inverted, or on the wrong side."
    )
    return Notice(Code.TIMING_OFF, message, headline=headline)


def sign_notices(bold: Path, timing: Timing) -> list[Notice]:
    """The warning that a response, though on time, may have the wrong sign.

    Events that are a whole block off pass the check of the timing.
    """
    if timing.verdict != "confirmed" or timing.negative is False:
        return []
    if timing.negative:
        message = (
            f"In {bold.name} the strongest response is a fall of the signal. Task and rest may be "
            "exchanged, or the events a block off; check them."
        )
        return [Notice(Code.MOSTLY_NEGATIVE, message)]
    message = (
        f"The task of {bold.name} has no rest. If its events were about a block off, its "
        "conditions would be exchanged, and the check of the timing would not see that."
    )
    return [Notice(Code.NO_REST, message)]


def part_notice(bold: Path, spans: Sequence[tuple[float, float]], kept: Code, used: bool) -> Notice:
    """The warning that the head kept moving, or the response stopped, in ``spans`` of seconds.

    ``kept`` is the code of that fault. It is the warning's own if those volumes were ``used``.
    """
    fact = "the head kept moving" if kept is Code.RESTLESS else "the task shows no response"
    when = " and ".join(f"from {start:.0f} to {end:.0f} s" for start, end in spans)
    if used:
        remedy = "That part is in the map, and weakens it; repeat the run."
        return Notice(kept, f"In {bold.name} {fact} {when}. {remedy}")
    message = f"In {bold.name} {fact} {when}. That part was left out; --keep-failed keeps it."
    seconds = sum(end - start for start, end in spans)
    headline = f"For {seconds:.0f} s {fact}, so that part of the scan was left out."
    return Notice(Code.PART_LEFT_OUT, message, headline=headline)
