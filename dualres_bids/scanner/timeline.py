"""The order and the timing of a series' volumes, by all its clocks and counters together."""

from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace

import numpy as np
from pydicom import Dataset

from ..datasets.design.designs import LEAST_VOLUMES
from ..geometry.grids import Array
from ..images.dicom.folders import read_header
from .clocks import COUNTERS, Stamp, Witness, clocks_in, counters_in, file_numbers
from .glance import File
from .heap import Item
from .inventory import SeriesFiles
from .overrules import Overrule
from .timing import Period, gaps_in

#: The files of one slice of one echo, which are one for each volume.
_Stack = list[File]
#: Other attributes for some files.
Retagged = Mapping[Item, Mapping[str, object]]
_PLANE = "ImagePositionPatient", "ImageOrientationPatient"
#: The private attribute by which dcm2niix knows that Philips's TriggerTime is no cardiac phase.
_PHILIPS_BEGIN_TIME = 0x200510A0
_NOT_MAGNITUDE = frozenset({b"P", b"PHASE", b"R", b"REAL", b"I", b"IMAGINARY"})


@dataclass(frozen=True)
class Timeline:
    """What the headers tell of a series in time.

    dcm2niix is to see the files as they are ``retagged``, where their own attributes would mislead
    it. ``ordered_by`` names the witness that overruled their numbers. A series with a ``fault``
    cannot serve. One with a ``gap`` does only since the protocol accepts that. The files of a
    last volume that is not whole are ``left_out``.
    """

    retagged: Retagged = field(default_factory=dict)
    left_out: Collection[Item] = ()
    ordered_by: str = ""
    period: Period | None = None
    fault: str = ""
    gap: str = ""


def _image_of(file: File) -> tuple[bytes, ...]:
    """What tells the images of one series apart: the echo, and magnitude from phase."""
    kinds = sorted(_NOT_MAGNITUDE.intersection(file.types))
    return b"".join(kinds), *file.of(("EchoNumbers", "EchoTime"))


def _position(file: File) -> tuple[float, ...]:
    with suppress(ValueError):
        return tuple(map(float, file.values["ImagePositionPatient"].split(b"\\")))
    return ()


def _from_end_to_end(files: Sequence[File]) -> list[int]:
    """The order of slices in space, starting at the end that has the lower number."""
    positions = list(map(_position, files))
    if any(len(each) != 3 for each in positions):
        return list(range(len(files)))
    points = np.array(positions)
    order = np.argsort(points[:, np.ptp(points, axis=0).argmax()], kind="stable").tolist()
    first, last = (files[order[k]].whole_number("InstanceNumber") or 0 for k in (0, -1))
    return order[::-1] if first > last else order


def _grouped(files: Sequence[File], key: str) -> list[list[File]]:
    groups: dict[bytes, list[File]] = {}
    for file in files:
        groups.setdefault(file.values[key], []).append(file)
    return list(groups.values())


def _stacks(files: Sequence[File]) -> list[_Stack]:
    """Those of one image, from one end of the head to the other."""
    if b"MOSAIC" in files[0].types:
        return [list(files)]
    stacks = _grouped(files, "ImagePositionPatient")
    if len(stacks[0]) == 1 or len(set(map(len, stacks))) > 1:
        # Slices that follow the head lie elsewhere in each volume.
        for volumes in (_grouped(files, key) for key in COUNTERS):
            are_alike = len(set(map(len, volumes))) == 1 and len(volumes[0]) > 1
            if len(volumes) >= LEAST_VOLUMES and are_alike:
                in_space = ([own[k] for k in _from_end_to_end(own)] for own in volumes)
                return list(map(list, zip(*in_space, strict=True)))
    return [stacks[k] for k in _from_end_to_end([stack[0] for stack in stacks])]


def _frame_stamps(header: Dataset) -> list[Stamp]:
    """One for each volume of an enhanced file."""
    stamps: dict[int, Stamp] = {}
    for groups in header.get("PerFrameFunctionalGroupsSequence") or ():
        for content in groups.get("FrameContentSequence") or ():
            volume = content.get("TemporalPositionIndex")
            if volume is not None and content.get("InStackPositionNumber") in (1, None):
                time = str(content.get("FrameAcquisitionDateTime") or "").encode()
                stamps.setdefault(
                    volume, {COUNTERS[0]: b"%d" % volume, "AcquisitionDateTime": time}
                )
    return [stamps[volume] for volume in sorted(stamps)]


@dataclass(frozen=True)
class _Ordered:
    """A stack's volumes in ``order``, with the witnesses that agree on it, and any ``conflict``."""

    order: Array
    counters: list[Witness]
    clocks: list[Witness]
    leader: str
    conflict: str


def _ordered(stamps: Sequence[Stamp], order_by: str | None) -> _Ordered:
    """By the counters, then the clocks, and last the files' numbers; unless the protocol says."""
    counters = counters_in(stamps)
    clocks = clocks_in(stamps)
    unique = [each for each in counters if len(np.unique(each.values)) == len(stamps)]
    witnesses = [*unique, *clocks, file_numbers(stamps)]
    witnesses.sort(key=lambda each: each.name != order_by)
    order = np.lexsort([each.values for each in reversed(witnesses)])
    leader = witnesses[0].name
    conflict = ""
    agreeing = []
    for witness in (each.in_order(order) for each in (*unique, *clocks)):
        backward = np.flatnonzero(np.diff(witness.values) < 0)
        if not len(backward):
            agreeing.append(witness)
        elif leader != order_by:
            k = backward[0] + 1
            conflict = conflict or (
                f"its {leader} and its {witness.name} disagree on the order of its volumes, first "
                f"on volumes {k} and {k + 1} by the former; copy the series again from the scanner"
            )
    if counters and not (unique or clocks) and leader != order_by:
        conflict = (
            f"different volumes have the same {counters[0].name}, so it may hold two runs; copy "
            "the series again from the scanner"
        )
    times = np.transpose([each.values for each in agreeing])
    has_ties = bool(agreeing) and not np.diff(times, axis=0).any(axis=1).all()
    are_misnumbered = (np.diff(file_numbers(stamps).values[order]) < 0).any()
    if has_ties and are_misnumbered and not conflict:
        leader = "InstanceNumber"  # Only the protocol's word for those could settle it.
        conflict = (
            f"its files' numbers are out of order, and its {agreeing[0].name} is too coarse "
            "to order all volumes; copy the series again from the scanner"
        )
    agreeing_clocks = [each for each in agreeing if each.is_clock]
    agreeing_counters = [each for each in agreeing if not each.is_clock]
    return _Ordered(order, agreeing_counters, agreeing_clocks, leader, conflict)


def _parts_as_counter(series: SeriesFiles, volumes: int) -> list[Witness]:
    """Siemens's series for each volume count them: 7001, 7002 and so on."""
    numbers = np.array(series.numbers)
    counts = len(numbers) == volumes and numbers[0] // 1000 == numbers[-1] // 1000 > 0
    return [Witness("SeriesNumber's ending", numbers % 1000)] if counts else []


def _timing(
    series: SeriesFiles, volumes: _Ordered, numbers: list[int], overrule: Overrule
) -> Timeline:
    """Without the order of the files."""
    where = f"[series.{series.number}] of the protocol"
    if overrule.order_by not in (None, volumes.leader) and not volumes.conflict:
        return Timeline(
            fault=f"its {overrule.order_by} cannot order its volumes; change order_by in {where}"
        )
    if volumes.conflict:
        return Timeline(
            fault=f'{volumes.conflict}, or set order_by = "{volumes.leader}" in {where}'
        )
    witnesses = volumes.counters or _parts_as_counter(series, len(volumes.order)), volumes.clocks
    gap = next(gaps_in(len(volumes.order), *witnesses, numbers, series.counts_on), "")
    if gap and not overrule.accept_gaps:
        fault = f"{gap}, or set accept_gaps = true in {where} if the events suit it"
        if series.numbers[1:]:
            fault += "; if it is two runs, set apart = true for the second one's first series"
        return Timeline(fault=fault, period=next(map(Period.by, volumes.clocks), None))
    gap = gap.partition(";")[0]
    if not volumes.clocks:
        return Timeline(gap=gap)
    finest, *others = map(Period.by, volumes.clocks)
    for other in others:
        if not (finest.suits(other.seconds, other.error) or overrule.repetition_time):
            return Timeline(
                fault=f"its volumes are {finest.seconds:.4g} s apart by its {finest.clock}, but "
                f"{other.seconds:.4g} s by its {other.clock}; set repetition_time in {where}"
            )
    return Timeline(period=finest, gap=gap)


def _numbers_of(files: Sequence[File]) -> list[int]:
    return [file.whole_number("InstanceNumber") or 0 for file in files]


def _rises(files: Sequence[File]) -> bool:
    return bool((np.diff(_numbers_of(files)) > 0).all())


def _volume_by_volume(stacks: Sequence[_Stack]) -> list[File]:
    return [file for volume in zip(*stacks, strict=True) for file in volume]


def _are_numbered_rightly(stacks: Sequence[_Stack], volumes: _Ordered) -> bool:
    """dcm2niix goes by the numbers, or by the TemporalPositionIdentifier where they jump about."""
    has_positions = any(counter.name == COUNTERS[0] for counter in volumes.counters)
    return all(map(_rises, stacks)) and (has_positions or _rises(_volume_by_volume(stacks)))


def _without_last_part(stacks: Sequence[_Stack], order_by: str | None) -> list[_Stack] | None:
    """The stacks less a last volume that is not whole, if that is all that makes them uneven."""
    count = min(map(len, stacks))
    if count < LEAST_VOLUMES or max(map(len, stacks)) > count + 1:
        return None
    orders = [_ordered([file.values for file in own], order_by) for own in stacks]
    whole = [[own[k] for k in each.order[:count]] for own, each in zip(stacks, orders, strict=True)]
    if all(each.counters for each in orders):
        counts = {tuple(each.counters[0].values[:count]) for each in orders}
        return whole if len(counts) == 1 else None
    numbers = _numbers_of(_volume_by_volume(whole))
    first = min(_numbers_of([file for stack in stacks for file in stack]))
    return whole if numbers == list(range(first, first + len(numbers))) else None


def _uneven(stacks: Sequence[_Stack]) -> Timeline:
    """That of slices which were not all scanned equally often."""
    sizes = Counter(map(len, stacks))
    if max(sizes) < LEAST_VOLUMES:
        return Timeline()
    return Timeline(
        fault=f"its slices have from {min(sizes)} to {max(sizes)} images each, so files are "
        "missing or there twice, or it was aborted; copy the series again"
    )


def _as_first_volume(series: SeriesFiles, stacks: Sequence[_Stack], volumes: _Ordered) -> Retagged:
    """What dcm2niix would split a run by, though it is one.

    That is the plane of slices that follow the head, and Philips's clock once an anonymiser has
    removed its private attributes.
    """
    is_philips = str(series.header.get("Manufacturer")).lower().startswith("philips")
    has_clock = any(clock.name == "TriggerTime" for clock in volumes.clocks)
    drops_clock = is_philips and has_clock and _PHILIPS_BEGIN_TIME not in series.header
    retagged: dict[Item, dict[str, object]] = {}
    for first, *later in stacks:
        plane = {key: first.values[key].decode("latin-1") for key in _PLANE}
        for file in (first, *later):
            has_moved = file.of(_PLANE) != first.of(_PLANE) and b"MOSAIC" not in file.types
            retagged[file.item] = {**plane} if has_moved else {}
            retagged[file.item] |= {"TriggerTime": None} if drops_clock else {}
    return retagged


def _of_enhanced_files(series: SeriesFiles, overrule: Overrule) -> Timeline:
    """That of files with several volumes each, which dcm2niix orders by their indices."""
    headers = (read_header(file.item.path) or Dataset() for file in series.files)
    stamps = list(map(_frame_stamps, headers if series.files[1:] else [series.header]))

    def start(k: int) -> tuple[float, bytes]:
        first = stamps[k][0] if stamps[k] else {}
        return float(first.get(COUNTERS[0], 0)), first.get("AcquisitionDateTime", b"")

    order = sorted(range(len(stamps)), key=start)
    if len(set(map(start, order))) < len(order):  # They are echoes, or magnitude and phase.
        order = order[:1]
    volumes = [stamp for k in order for stamp in stamps[k]]
    if len(volumes) < LEAST_VOLUMES:
        return Timeline()
    timeline = _timing(series, _ordered(volumes, overrule.order_by and COUNTERS[0]), [], overrule)
    numbers = {series.files[k].item: {"InstanceNumber": n} for n, k in enumerate(order, start=1)}
    return replace(timeline, retagged=numbers if order[1:] else {})


def timeline_of(series: SeriesFiles, overrule: Overrule) -> Timeline:
    """That of a series of MR images."""
    if len(_frame_stamps(series.header)) > 1:
        return _of_enhanced_files(series, overrule)
    images: dict[tuple[bytes, ...], list[File]] = {}
    for file in series.files:
        images.setdefault(_image_of(file), []).append(file)

    in_order = list[File]()
    timeline = Timeline()
    is_misnumbered = series.parts > 1
    retagged: dict[Item, Mapping[str, object]] = {}
    for number, key in enumerate(sorted(images)):
        stacks = _stacks(images[key])
        if len(set(map(len, stacks))) > 1:
            if not (whole := _without_last_part(stacks, overrule.order_by)):
                return _uneven(stacks)
            stacks = whole
        orders = [_ordered([file.values for file in own], overrule.order_by) for own in stacks]
        stacks = [[own[k] for k in each.order] for own, each in zip(stacks, orders, strict=True)]
        in_order += _volume_by_volume(stacks)
        is_misnumbered |= len(stacks[0]) > 1 and not _are_numbered_rightly(stacks, orders[0])
        if len(stacks[0]) >= LEAST_VOLUMES:
            retagged |= _as_first_volume(series, stacks, orders[0])
        if number == 0 and len(stacks[0]) >= LEAST_VOLUMES:
            volumes = next((each for each in orders if each.conflict), orders[0])
            numbers = sorted(set(_numbers_of(in_order if len(images) == 1 else series.files)))
            timeline = _timing(series, volumes, numbers, overrule)
            if series.parts == 1 and not (timeline.fault or all(map(_rises, stacks))):
                timeline = replace(timeline, ordered_by=volumes.leader)
    for number, file in enumerate(in_order if is_misnumbered else (), start=1):
        retagged[file.item] = {**retagged.get(file.item, {}), "InstanceNumber": number}
    left_out = {file.item for file in series.files} - {file.item for file in in_order}
    return replace(timeline, retagged=retagged, left_out=left_out)
