"""Which series show the field: phases with their magnitudes, and opposed echo-planar images."""

import re
from collections.abc import Sequence
from dataclasses import replace

from ..errors import DataError
from ..text import as_word
from .converted import Converted
from .exam import Exam, Opposed, OpposedImage
from .kinds import MEASURED, ConvertedSeries, Kind, guess_for
from .overrules import FIELD_MAP

_READOUT_TIMES = "TotalReadoutTime", "EstimatedTotalReadoutTime"
_OPPOSITES = {"AP": "PA", "LR": "RL", "forward": "reverse"}
_OPPOSITES |= {back: way for way, back in _OPPOSITES.items()}
#: How operators name a direction of phase encoding. Philips's console calls it the fat shift.
_DIRECTIONS = {
    "AP": as_word(r"a[\W_2]{0,2}p|fat.?shift.?p|ap[_ ]p|app"),
    "PA": as_word(r"p[\W_2]{0,2}a|fat.?shift.?a|ap[_ ]a|apa"),
    "LR": as_word(r"l[\W_2]{0,2}r"),
    "RL": as_word(r"r[\W_2]{0,2}l"),
    "forward": as_word(r"forward|fwd|blip.?up"),
    "reverse": as_word(r"rev(erse\w*)?|opp(os\w*)?|inv(ert\w*)?|blip.?down"),
}
_FOR_THE_FIELD = r"(?i)top.?up|f(ield)?.?map|pepolar|distort|(?<![a-z])b0|blip"


def _axis(image: Converted) -> str:
    """That of its phase encoding, if its sidecar has all that a correction needs."""
    way = image.keys.get("PhaseEncodingDirection") or image.keys.get("PhaseEncodingAxis") or ""
    return str(way)[:1] if any(key in image.keys for key in _READOUT_TIMES) else ""


def _recorded(image: Converted) -> str:
    return str(image.keys.get("PhaseEncodingDirection", ""))


def _named_direction(scan: ConvertedSeries) -> str | None:
    """Philips records no polarity, so only a series' name can tell it from its opposite."""
    found = (way for way, words in reversed(_DIRECTIONS.items()) if re.search(words, scan.title))
    return next(found, None)


def _is_meant_for_the_field(scan: ConvertedSeries) -> bool:
    is_named = re.search(_FOR_THE_FIELD, scan.title) or _named_direction(scan) == "reverse"
    return bool(is_named) or guess_for(scan.image)[1] == "epi" or scan.overrule.use_as == FIELD_MAP


def _are_opposed(short: ConvertedSeries, other: ConvertedSeries) -> bool:
    """As recorded; or else by their names. The app tries each correction on the anatomy."""
    if not _axis(short.image) or _axis(short.image) != _axis(other.image):
        return False
    if _recorded(short.image) and _recorded(other.image):
        return _recorded(short.image) != _recorded(other.image)
    own = _named_direction(short)
    theirs = _named_direction(other)
    if own and theirs and "reverse" not in (own, theirs):
        return _OPPOSITES[own] == theirs
    if own and own == theirs:
        return False
    are_told_apart = short.title != other.title or short.overrule.use_as == FIELD_MAP
    names = {
        re.sub(rf"{_DIRECTIONS['PA']}|[\W_]", "", each.title.lower()) for each in (short, other)
    }
    is_its_reverse = own == "PA" and len(names) == 1
    return are_told_apart and (_is_meant_for_the_field(short) or is_its_reverse)


def _images(scan: ConvertedSeries, direction: str) -> list[OpposedImage]:
    """GE keeps both directions in one series."""
    alike = [image for image in scan.images if image.shape == scan.image.shape]
    return [
        OpposedImage(scan, image, _recorded(image).replace("-", "Back") or direction)
        for image in alike
    ]


def _has_both_directions(scan: ConvertedSeries) -> bool:
    return len({each.direction for each in _images(scan, "")}) > 1


def _labels(short: ConvertedSeries, other: ConvertedSeries) -> tuple[str, str]:
    """Different ones for the dir- of two opposed series."""
    own = _named_direction(short)
    theirs = _named_direction(other)
    own = own or _OPPOSITES[theirs or "forward"]
    return own, theirs if theirs and theirs != own else _OPPOSITES[own]


def opposed_among(scans: Sequence[ConvertedSeries]) -> list[Opposed]:
    """Each estimate of the field: the nearest pairs on one grid, and then what opposes a run."""
    usable = [scan for scan in scans if scan.images and not scan.fault]
    runs = [scan for scan in usable if scan.kind is Kind.RUN]
    short = [scan for scan in usable if scan.kind is Kind.SHORT and _axis(scan.image)]
    found = [Opposed(_images(scan, "")) for scan in short if _has_both_directions(scan)]
    left = {s.series.label: s for s in short if not _has_both_directions(s)}
    pairs = [
        (b.series.label - a.series.label, a.series.label, b.series.label)
        for a in left.values()
        for b in left.values()
        if a.series.label < b.series.label and a.image.shares_grid_with(b.image)
        if a.series.day == b.series.day and _are_opposed(a, b) and _are_opposed(b, a)
    ]
    for _, first, second in sorted(pairs):
        if first in left and second in left:
            a = left.pop(first)
            b = left.pop(second)
            own, theirs = _labels(a, b)
            found.append(Opposed(_images(a, own) + _images(b, theirs)))
    for scan in left.values():
        against = [run for run in runs if _are_opposed(scan, run)]
        if against or (_recorded(scan.image) and _is_meant_for_the_field(scan)):
            own, theirs = _labels(scan, against[0] if against else scan)
            labels = {run.series.label: theirs for run in against}
            found.append(Opposed(_images(scan, own), labels))
    return sorted(found, key=lambda each: each.label)


def _for_run(run: ConvertedSeries, opposed: Sequence[Opposed]) -> list[Opposed]:
    """Those that can correct a run, the nearest first. Any on its own grid were made for it."""
    able = [each for each in opposed if each.images[1:] or run.series.label in each.against]
    on_grid = [each for each in able if each.images[0].image.shares_grid_with(run.image)]
    return sorted(on_grid or able, key=lambda each: abs(each.label - run.series.label))


def assign_opposed(exam: Exam, opposed: Sequence[Opposed]) -> None:
    """Give each run its opposed images."""
    exam.opposed = list(opposed)
    exam.fates |= {one.scan.series.label: "field map" for each in opposed for one in each.images}
    for k, run in enumerate(exam.runs):
        own = _for_run(run.scan, opposed)
        # The app pairs a run of unknown polarity with an image by their dir- labels.
        lone = (each for each in own if run.scan.series.label in each.against)
        labels = [e.against[run.scan.series.label] for e in lone if not _recorded(run.scan.image)]
        exam.runs[k] = replace(run, opposed=own, direction=next(iter(labels), None))


def name_unused(exam: Exam, scans: Sequence[ConvertedSeries]) -> None:
    """Warn of echo-planar images that seem meant for the field, and cannot be used for that."""
    for scan in scans:
        is_left = scan.kind is Kind.SHORT and scan.series.label not in exam.fates
        if not is_left or not _is_meant_for_the_field(scan):
            continue
        if _axis(scan.image):
            cause = "no series is known to be encoded against it"
            remedy = 'if one is, set use_as = "field map" in [series.N] of the protocol for both'
        else:
            cause = "its headers lack its phase encoding or its readout time"
            remedy = "copy it from the scanner with its private attributes"
        text = exam.pass_over(scan, f"it may be for the field, but {cause}; {remedy}")
        exam.skipped.append(DataError(text))


def assign_measured(exam: Exam, scans: Sequence[ConvertedSeries]) -> None:
    """A phase without a magnitude of its own takes that of the nearest series on its grid."""
    parts = {
        scan.series.label: {i.guess[1]: i for i in scan.images if i.guess[1] in MEASURED}
        for scan in scans
    }
    magnitudes = {k: own for k, own in parts.items() if all("magnitude" in key for key in own)}
    first = {scan.series.label: scan.image for scan in scans}
    for label in (label for label in parts if label not in magnitudes):
        own = parts[label]
        used = [label]
        if not any("magnitude" in key for key in own):
            alike = [k for k in magnitudes if first[label].shares_grid_with(first[k])]
            used += sorted(alike, key=lambda k: (abs(k - label), k))[:1]
            own = {key: image for k in used for key, image in parts[k].items()}
        if any("magnitude" in key for key in own) and ("phase1" in own) == ("phase2" in own):
            exam.fields[label] = own
            exam.fates |= dict.fromkeys(used, "field map")
    for scan in (scan for scan in scans if scan.series.label not in exam.fates):
        remedy = f"add that, or give it in [anatomy] as series = [{scan.series.number}]"
        exam.pass_over(scan, f"part of a field map whose other part is missing; {remedy}")
