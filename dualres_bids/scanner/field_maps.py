"""Which series show the field: phases with their magnitudes, and opposed echo-planar images."""

import re
from collections.abc import Sequence
from dataclasses import replace

from ..errors import DataError
from ..text import as_word
from .converted import ConvertedImage
from .exam import Exam, Opposed, OpposedImage
from .kinds import MEASURED_SUFFIXES, ConvertedSeries, Kind, guess_for
from .series_overrides import FIELD_MAP

#: The keys of which a correction needs one.
_READOUT_TIMES = "TotalReadoutTime", "EstimatedTotalReadoutTime"
#: The opposite of each dir- label.
_OPPOSITES = {"AP": "PA", "LR": "RL", "forward": "reverse"}
_OPPOSITES |= {back: direction for direction, back in _OPPOSITES.items()}
#: How operators name a direction of phase encoding. Philips's console calls it the fat shift.
_DIRECTIONS = {
    "AP": as_word(r"a[\W_2]{0,2}p|fat.?shift.?p|ap[_ ]p|app"),
    "PA": as_word(r"p[\W_2]{0,2}a|fat.?shift.?a|ap[_ ]a|apa"),
    "LR": as_word(r"l[\W_2]{0,2}r"),
    "RL": as_word(r"r[\W_2]{0,2}l"),
    "forward": as_word(r"forward|fwd|blip.?up"),
    "reverse": as_word(r"rev(erse\w*)?|opp(os\w*)?|inv(ert\w*)?|blip.?down"),
}
#: A series with one of these in its name is meant to estimate the field.
_FIELD_MAP_WORDS = r"(?i)top.?up|f(ield)?.?map|pepolar|distort|(?<![a-z])b0|blip"


def _encoding_axis(image: ConvertedImage) -> str:
    """The axis of phase encoding; or nothing, if the sidecar lacks that or a readout time."""
    direction = (
        image.keys.get("PhaseEncodingDirection") or image.keys.get("PhaseEncodingAxis") or ""
    )
    return str(direction)[:1] if any(key in image.keys for key in _READOUT_TIMES) else ""


def _recorded_direction(image: ConvertedImage) -> str:
    """The PhaseEncodingDirection, with its polarity, or nothing if the maker records none."""
    return str(image.keys.get("PhaseEncodingDirection", ""))


def _named_direction(scan: ConvertedSeries) -> str | None:
    """The direction in a series' name, if any. Philips records no polarity anywhere else."""
    matches = (
        direction
        for direction, words in reversed(_DIRECTIONS.items())
        if re.search(words, scan.title)
    )
    return next(matches, None)


def _is_meant_for_the_field(scan: ConvertedSeries) -> bool:
    is_named = re.search(_FIELD_MAP_WORDS, scan.title) or _named_direction(scan) == "reverse"
    return bool(is_named) or guess_for(scan.image)[1] == "epi" or scan.override.use_as == FIELD_MAP


def _are_opposed(short: ConvertedSeries, other: ConvertedSeries) -> bool:
    """Whether two series are encoded against each other: as recorded, or else by their names.

    The names may be trusted, since the app tries each correction on the anatomy.
    """
    if not _encoding_axis(short.image) or _encoding_axis(short.image) != _encoding_axis(
        other.image
    ):
        return False
    if _recorded_direction(short.image) and _recorded_direction(other.image):
        return _recorded_direction(short.image) != _recorded_direction(other.image)
    of_short = _named_direction(short)
    of_other = _named_direction(other)
    if of_short and of_other and "reverse" not in (of_short, of_other):
        return _OPPOSITES[of_short] == of_other
    if of_short and of_short == of_other:
        return False
    are_told_apart = short.title != other.title or short.override.use_as == FIELD_MAP
    names = {
        re.sub(rf"{_DIRECTIONS['PA']}|[\W_]", "", scan.title.lower()) for scan in (short, other)
    }
    is_its_reverse = of_short == "PA" and len(names) == 1
    return are_told_apart and (_is_meant_for_the_field(short) or is_its_reverse)


def _images(scan: ConvertedSeries, direction: str) -> list[OpposedImage]:
    """A series' images, labelled by their recorded direction or else by ``direction``.

    GE keeps both directions in one series.
    """
    alike = [image for image in scan.images if image.shape == scan.image.shape]
    return [
        OpposedImage(scan, image, _recorded_direction(image).replace("-", "Back") or direction)
        for image in alike
    ]


def _has_both_directions(scan: ConvertedSeries) -> bool:
    return len({image.direction for image in _images(scan, "")}) > 1


def _direction_labels(short: ConvertedSeries, other: ConvertedSeries) -> tuple[str, str]:
    """The dir- labels of two opposed series, which always differ."""
    of_short = _named_direction(short)
    of_other = _named_direction(other)
    of_short = of_short or _OPPOSITES[of_other or "forward"]
    return of_short, of_other if of_other and of_other != of_short else _OPPOSITES[of_short]


def _are_a_pair(a: ConvertedSeries, b: ConvertedSeries) -> bool:
    """Whether two short series are opposed, on one grid and of one day."""
    are_alike = a.image.shares_grid_with(b.image) and a.series.day == b.series.day
    return are_alike and _are_opposed(a, b) and _are_opposed(b, a)


def opposed_among(scans: Sequence[ConvertedSeries]) -> list[Opposed]:
    """Each estimate of the field: the nearest pairs on one grid, and then what opposes a run."""
    usable = [scan for scan in scans if scan.images and not scan.fault]
    runs = [scan for scan in usable if scan.kind is Kind.RUN]
    short = [scan for scan in usable if scan.kind is Kind.SHORT and _encoding_axis(scan.image)]
    estimates = [Opposed(_images(scan, "")) for scan in short if _has_both_directions(scan)]
    unpaired = {scan.series.label: scan for scan in short if not _has_both_directions(scan)}
    pairs = [
        (b.series.label - a.series.label, a.series.label, b.series.label)
        for a in unpaired.values()
        for b in unpaired.values()
        if a.series.label < b.series.label and _are_a_pair(a, b)
    ]
    for _, first, second in sorted(pairs):
        if first in unpaired and second in unpaired:
            a = unpaired.pop(first)
            b = unpaired.pop(second)
            direction, opposite = _direction_labels(a, b)
            estimates.append(Opposed(_images(a, direction) + _images(b, opposite)))
    for scan in unpaired.values():
        against = [run for run in runs if _are_opposed(scan, run)]
        if against or (_recorded_direction(scan.image) and _is_meant_for_the_field(scan)):
            direction, opposite = _direction_labels(scan, against[0] if against else scan)
            labels = {run.series.label: opposite for run in against}
            estimates.append(Opposed(_images(scan, direction), labels))
    return sorted(estimates, key=lambda estimate: estimate.label)


def _for_run(run: ConvertedSeries, opposed: Sequence[Opposed]) -> list[Opposed]:
    """The estimates that can correct a run, the nearest first; only those on its grid, if any."""
    usable = [
        estimate
        for estimate in opposed
        if len(estimate.images) > 1 or run.series.label in estimate.against
    ]
    on_grid = [
        estimate for estimate in usable if estimate.images[0].image.shares_grid_with(run.image)
    ]
    return sorted(on_grid or usable, key=lambda estimate: abs(estimate.label - run.series.label))


def assign_opposed(exam: Exam, opposed: Sequence[Opposed]) -> None:
    """Give each run its opposed images."""
    exam.opposed = list(opposed)
    exam.outcomes |= {
        image.scan.series.label: "field map" for estimate in opposed for image in estimate.images
    }
    for k, run in enumerate(exam.runs):
        of_run = _for_run(run.scan, opposed)
        # The app pairs a run of unknown polarity with an image by their dir- labels.
        label = run.scan.series.label
        directions = (estimate.against[label] for estimate in of_run if label in estimate.against)
        direction = None if _recorded_direction(run.scan.image) else next(directions, None)
        exam.runs[k] = replace(run, opposed=of_run, direction=direction)


def warn_of_unused_opposed(exam: Exam, scans: Sequence[ConvertedSeries]) -> None:
    """Warn of echo-planar images that seem meant for the field, and cannot be used for that."""
    for scan in scans:
        is_left = scan.kind is Kind.SHORT and scan.series.label not in exam.outcomes
        if not is_left or not _is_meant_for_the_field(scan):
            continue
        if _encoding_axis(scan.image):
            cause = "no series is known to be encoded against it"
            remedy = 'if one is, set use_as = "field map" in [series.N] of the protocol for both'
        else:
            cause = "its headers lack its phase encoding or its readout time"
            remedy = "copy it from the scanner with its private attributes"
        text = exam.pass_over(scan, f"it may be for the field, but {cause}; {remedy}")
        exam.skipped.append(DataError(text))


def assign_measured(exam: Exam, scans: Sequence[ConvertedSeries]) -> None:
    """Give the exam its measured field maps.

    A phase without a magnitude of its own takes that of the nearest series on its grid.
    """
    images_of = {
        scan.series.label: {
            image.guess[1]: image for image in scan.images if image.guess[1] in MEASURED_SUFFIXES
        }
        for scan in scans
    }
    only_magnitudes = [
        label
        for label, images in images_of.items()
        if all("magnitude" in suffix for suffix in images)
    ]
    largest = {scan.series.label: scan.image for scan in scans}
    for label, images in images_of.items():
        if label in only_magnitudes:
            continue
        used = [label]
        if not any("magnitude" in suffix for suffix in images):
            on_grid = [
                other
                for other in only_magnitudes
                if largest[label].shares_grid_with(largest[other])
            ]
            used += sorted(on_grid, key=lambda other: (abs(other - label), other))[:1]
            images = {suffix: image for part in used for suffix, image in images_of[part].items()}
        has_magnitude = any("magnitude" in suffix for suffix in images)
        lacks_a_phase = ("phase1" in images) != ("phase2" in images)
        if has_magnitude and not lacks_a_phase:
            exam.fields[label] = images
            exam.outcomes |= dict.fromkeys(used, "field map")
    for scan in scans:
        if scan.series.label in exam.outcomes:
            continue
        remedy = f"add that, or give it in [anatomy] as series = [{scan.series.number}]"
        exam.pass_over(scan, f"part of a field map whose other part is missing; {remedy}")
