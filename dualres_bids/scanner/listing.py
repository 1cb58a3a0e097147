"""What the user is told of an exam's series, and the draft of a protocol for them."""

import json
import re
from collections.abc import Mapping, Sequence

from ..datasets.design.contrasts import label
from .copies import with_copies_passed_over
from .kinds import ConvertedSeries, Kind

COLUMNS = "series", "description", "files", "size", "outcome"
_KINDS = {
    Kind.ANATOMY: "a T1w image",
    Kind.FLAIR: "a FLAIR image",
    Kind.T2W: "a T2w image",
    Kind.RUN: "a run",
    Kind.SHORT: "a few echo-planar volumes",
    Kind.SINGLE_BAND: "a single-band reference",
    Kind.FIELD_MAP: "a field map",
    Kind.DRAWING: "a Segmentation or a Structure Set",
}
_ONE_NAME = """\
# Series {numbers} have this description, and would be fused. If they are of different tasks,
# give each a task of its own, by its number: series = [{first}]"""
_TIMING = """\
# Give its timing, in seconds from the start of the first stored volume. Either name a file:
# events = "{name}.tsv"
# Or list the blocks:
# blocks = [["rest", SECONDS], ["CONDITION", SECONDS]]
# repeat = COUNT"""


def _size(scan: ConvertedSeries) -> str:
    if not scan.images:
        return ""
    image = scan.image
    volumes = f", {image.volumes} volumes of {image.repetition:g} s" if image.volumes > 1 else ""
    return image.voxels + volumes


def rows_of(scans: Sequence[ConvertedSeries], fates: Mapping[int, str]) -> list[dict[str, object]]:
    """A row for every series, with its fate or else with what it is."""
    rows: list[dict[str, object]] = []
    for scan in scans:
        series = scan.series
        remarks = {"repeated, and read once": series.repeated, "with another date": len(series.odd)}
        outcome = fates.get(series.label) or scan.fault or _KINDS[scan.kind]
        outcome += "".join(f" ({n} of its files {words})" for words, n in remarks.items() if n)
        outcome += f" (joined from {series.parts} series)" if series.parts > 1 else ""
        outcome += "".join(f" ({words})" for words in scan.corrections)
        cells = series.number, scan.title, len(series.files), _size(scan), outcome
        rows.append(dict(zip(COLUMNS, cells, strict=True)))
    return rows


def aligned(rows: Sequence[Mapping[str, object]]) -> list[str]:
    """The rows as lines for a terminal."""
    lines = [COLUMNS, *([str(row[name]) for name in COLUMNS] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return ["  ".join(map(str.ljust, line, widths)).rstrip() for line in lines]


def draft(scans: Sequence[ConvertedSeries]) -> str:
    """The listing as comments, and a task without a timing for each description of a run."""
    scans = with_copies_passed_over(scans, None)
    choices: dict[str, list[ConvertedSeries]] = {}
    for scan in scans:
        if scan.kind is Kind.RUN and not scan.fault:
            choices.setdefault(scan.title.casefold() or str(scan.series.label), []).append(scan)
    parts, names = ["\n".join(f"# {line}" for line in aligned(rows_of(scans, {})))], set()
    if len(choices) > 1:
        parts.append(
            '# Join the runs of one paradigm into one task, with a pattern like "*motor*".'
        )
    for first, *others in choices.values():
        name = label(re.sub(r"[\W_]+", " ", first.title.lower()).strip() or "task")
        name += str(first.series.label) if name.lower() in names else ""
        names.add(name.lower())
        plain = first.title and "***" not in first.title  # Those stars would match anything.
        series = first.title if plain else [each.series.number for each in (first, *others)]
        choice = json.dumps(series, ensure_ascii=False)
        lines = [f"[tasks.{name}]", f"series = {choice}", _TIMING.format(name=name)]
        if others:
            numbers = ", ".join(str(each.series.number) for each in (first, *others))
            lines.insert(2, _ONE_NAME.format(numbers=numbers, first=first.series.number))
        parts.append("\n".join(lines))
    return "\n\n".join(parts)
