"""What the user is told of an exam's series, and the draft of a protocol for them."""

import json
import re
from collections.abc import Mapping, Sequence

from ..datasets.design.contrasts import label
from .copies import with_copies_passed_over
from .kinds import ConvertedSeries, Kind

#: The columns of the table of series.
COLUMNS = "series", "description", "files", "size", "outcome"
#: What a series of each kind is called, as long as no protocol has assigned it.
_KIND_WORDS = {
    Kind.ANATOMY: "a T1w image",
    Kind.FLAIR: "a FLAIR image",
    Kind.T2W: "a T2w image",
    Kind.RUN: "a run",
    Kind.SHORT: "a few echo-planar volumes",
    Kind.SINGLE_BAND: "a single-band reference",
    Kind.FIELD_MAP: "a field map",
    Kind.DRAWING: "a Segmentation or a Structure Set",
}
#: The draft's comment on several runs with one description.
_SHARED_DESCRIPTION_COMMENT = """\
# Series {numbers} have this description, and would be fused. If they are of different tasks,
# give each a task of its own, by its number: series = [{first}]"""
#: The draft's comment in the place of a task's timing.
_TIMING_COMMENT = """\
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


def rows_of(
    scans: Sequence[ConvertedSeries], outcomes: Mapping[int, str]
) -> list[dict[str, object]]:
    """A row for every series, with what became of it by ``outcomes``, or else with what it is."""
    rows: list[dict[str, object]] = []
    for scan in scans:
        series = scan.series
        remarks = {"repeated, and read once": series.repeated, "with another date": len(series.odd)}
        outcome = outcomes.get(series.label) or scan.fault or _KIND_WORDS[scan.kind]
        outcome += "".join(
            f" ({count} of its files {words})" for words, count in remarks.items() if count
        )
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
    by_description: dict[str, list[ConvertedSeries]] = {}
    for scan in scans:
        if scan.kind is Kind.RUN and not scan.fault:
            by_description.setdefault(scan.title.casefold() or str(scan.series.label), []).append(
                scan
            )
    parts = ["\n".join(f"# {line}" for line in aligned(rows_of(scans, {})))]
    names = set()
    if len(by_description) > 1:
        parts.append(
            '# Join the runs of one paradigm into one task, with a pattern like "*motor*".'
        )
    for first, *others in by_description.values():
        name = label(re.sub(r"[\W_]+", " ", first.title.lower()).strip() or "task")
        if name.lower() in names:
            name += str(first.series.label)
        names.add(name.lower())
        is_matchable = first.title and "***" not in first.title  # Those stars would match anything.
        series = first.title if is_matchable else [run.series.number for run in (first, *others)]
        selector = json.dumps(series, ensure_ascii=False)
        lines = [f"[tasks.{name}]", f"series = {selector}", _TIMING_COMMENT.format(name=name)]
        if others:
            numbers = ", ".join(str(run.series.number) for run in (first, *others))
            lines.insert(
                2, _SHARED_DESCRIPTION_COMMENT.format(numbers=numbers, first=first.series.number)
            )
        parts.append("\n".join(lines))
    return "\n\n".join(parts)
