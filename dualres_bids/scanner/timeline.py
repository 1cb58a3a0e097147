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
from .acquisitions import SIEMENS_PARTS
from .attributes import DicomFile
from .clocks import COUNTERS, Stamp, TimingAttribute, clocks_in, counters_in, file_numbers
from .gaps import Period, gaps_in
from .inventory import SeriesFiles
from .series_overrides import SeriesOverride
from .unpacking import InputFile

#: The files of one slice of one echo, which are one for each volume.
_Stack = list[DicomFile]
#: For some files, the attributes that dcm2niix is to see in place of their own.
TagCorrections = Mapping[InputFile, Mapping[str, object]]
#: The attributes that place a slice.
_PLANE_KEYS = "ImagePositionPatient", "ImageOrientationPatient"
#: The private attribute by which dcm2niix knows that Philips's TriggerTime is no cardiac phase.
_PHILIPS_BEGIN_TIME = 0x200510A0
#: Words of an image type that mark a phase or a complex part.
_NOT_MAGNITUDE = frozenset({b"P", b"PHASE", b"R", b"REAL", b"I", b"IMAGINARY"})


@dataclass(frozen=True)
class Timeline:
    """What the headers tell of the order and the timing of a series' volumes.

    dcm2niix is to see the files as they are ``retagged``, where their own attributes would mislead
    it. The files of a last volume that is not whole are ``left_out``. ``ordered_by`` names the
    attribute that overruled the files' numbers. ``period`` is the repetition time by the clock. A
    series with a ``fault`` cannot serve. One with a ``gap`` serves only since the protocol accepts
    that.
    """

    retagged: TagCorrections = field(default_factory=dict)
    left_out: Collection[InputFile] = ()
    ordered_by: str = ""
    period: Period | None = None
    fault: str = ""
    gap: str = ""


def _image_of(file: DicomFile) -> tuple[bytes, ...]:
    """What tells the images of one series apart: the echo, and magnitude from phase."""
    kinds = sorted(_NOT_MAGNITUDE.intersection(file.types))
    return b"".join(kinds), *file.of(("EchoNumbers", "EchoTime"))


def _position(file: DicomFile) -> tuple[float, ...]:
    with suppress(ValueError):
        return tuple(map(float, file.values["ImagePositionPatient"].split(b"\\")))
    return ()


def _from_end_to_end(files: Sequence[DicomFile]) -> list[int]:
    """The order of slices in space, starting at the end that has the lower number."""
    positions = list(map(_position, files))
    if any(len(position) != 3 for position in positions):
        return list(range(len(files)))
    points = np.array(positions)
    order = np.argsort(points[:, np.ptp(points, axis=0).argmax()], kind="stable").tolist()
    first = files[order[0]].whole_number("InstanceNumber") or 0
    last = files[order[-1]].whole_number("InstanceNumber") or 0
    return order[::-1] if first > last else order


def _grouped(files: Sequence[DicomFile], key: str) -> list[list[DicomFile]]:
    groups: dict[bytes, list[DicomFile]] = {}
    for file in files:
        groups.setdefault(file.values[key], []).append(file)
    return list(groups.values())


def _stacks(files: Sequence[DicomFile]) -> list[_Stack]:
    """The files of one image by slice, from one end of the head to the other."""
    if b"MOSAIC" in files[0].types:
        return [list(files)]
    stacks = _grouped(files, "ImagePositionPatient")
    if len(stacks[0]) == 1 or len(set(map(len, stacks))) > 1:
        # Slices that follow the head lie elsewhere in each volume.
        for volumes in (_grouped(files, key) for key in COUNTERS):
            are_alike = len(set(map(len, volumes))) == 1 and len(volumes[0]) > 1
            if len(volumes) >= LEAST_VOLUMES and are_alike:
                in_space = ([volume[k] for k in _from_end_to_end(volume)] for volume in volumes)
                return list(map(list, zip(*in_space, strict=True)))
    return [stacks[k] for k in _from_end_to_end([stack[0] for stack in stacks])]


def _frame_stamps(header: Dataset) -> list[Stamp]:
    """The counter and the clock of each volume of an enhanced file."""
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
class _Ordering:
    """The ``order`` of a stack's volumes, with the ``counters`` and ``clocks`` that agree on it.

    ``leader`` names the attribute that decided it, and ``conflict`` says in words what contradicts
    it.
    """

    order: Array
    counters: list[TimingAttribute]
    clocks: list[TimingAttribute]
    leader: str
    conflict: str


def _ordering(stamps: Sequence[Stamp], order_by: str | None) -> _Ordering:
    """Order volumes by the counters, then the clocks, and last the files' numbers.

    The attribute ``order_by`` comes before all of those.
    """
    counters = counters_in(stamps)
    clocks = clocks_in(stamps)
    unique_counters = [
        attribute for attribute in counters if len(np.unique(attribute.values)) == len(stamps)
    ]
    attributes = [*unique_counters, *clocks, file_numbers(stamps)]
    attributes.sort(key=lambda attribute: attribute.name != order_by)
    order = np.lexsort([attribute.values for attribute in reversed(attributes)])
    leader = attributes[0].name
    conflict = ""
    agreeing = []
    for unordered in (*unique_counters, *clocks):
        attribute = unordered.in_order(order)
        backward = np.flatnonzero(np.diff(attribute.values) < 0)
        if not len(backward):
            agreeing.append(attribute)
        elif leader != order_by:
            k = backward[0] + 1
            conflict = conflict or (
                f"its {leader} and its {attribute.name} disagree on the order of its volumes, "
                f"first on volumes {k} and {k + 1} by the former; copy the series again from the "
                "scanner"
            )
    if counters and not (unique_counters or clocks) and leader != order_by:
        conflict = (
            f"different volumes have the same {counters[0].name}, so it may hold two runs; copy "
            "the series again from the scanner"
        )
    times = np.transpose([attribute.values for attribute in agreeing])
    has_ties = bool(agreeing) and not np.diff(times, axis=0).any(axis=1).all()
    are_misnumbered = (np.diff(file_numbers(stamps).values[order]) < 0).any()
    if has_ties and are_misnumbered and not conflict:
        leader = "InstanceNumber"  # Only the protocol's word for those could settle it.
        conflict = (
            f"its files' numbers are out of order, and its {agreeing[0].name} is too coarse "
            "to order all volumes; copy the series again from the scanner"
        )
    agreeing_clocks = [attribute for attribute in agreeing if attribute.is_clock]
    agreeing_counters = [attribute for attribute in agreeing if not attribute.is_clock]
    return _Ordering(order, agreeing_counters, agreeing_clocks, leader, conflict)


def _parts_as_counter(series: SeriesFiles, volumes: int) -> list[TimingAttribute]:
    """A counter from Siemens's series for each volume, 7001, 7002 and so on; or none."""
    numbers = np.array(series.numbers)
    is_one_family = numbers[0] // SIEMENS_PARTS == numbers[-1] // SIEMENS_PARTS > 0
    count_volumes = len(numbers) == volumes and is_one_family
    counter = TimingAttribute("SeriesNumber's ending", numbers % SIEMENS_PARTS)
    return [counter] if count_volumes else []


def _timing(
    series: SeriesFiles, ordering: _Ordering, numbers: list[int], override: SeriesOverride
) -> Timeline:
    """The period, and any gap or fault, of volumes in this ``ordering``.

    ``numbers`` are the files' sorted InstanceNumbers. The result has no corrections of tags.
    """
    where = f"[series.{series.number}] of the protocol"
    if override.order_by not in (None, ordering.leader) and not ordering.conflict:
        return Timeline(
            fault=f"its {override.order_by} cannot order its volumes; change order_by in {where}"
        )
    if ordering.conflict:
        return Timeline(
            fault=f'{ordering.conflict}, or set order_by = "{ordering.leader}" in {where}'
        )
    volumes = len(ordering.order)
    counters = ordering.counters or _parts_as_counter(series, volumes)
    gap = next(gaps_in(volumes, counters, ordering.clocks, numbers, series.counts_on), "")
    if gap and not override.accept_gaps:
        fault = f"{gap}, or set accept_gaps = true in {where} if the events suit it"
        if len(series.numbers) > 1:
            fault += "; if it is two runs, set apart = true for the second one's first series"
        return Timeline(fault=fault, period=next(map(Period.by, ordering.clocks), None))
    gap = gap.partition(";")[0]
    if not ordering.clocks:
        return Timeline(gap=gap)
    finest, *others = map(Period.by, ordering.clocks)
    for other in others:
        if not (finest.suits(other.seconds, other.error) or override.repetition_time):
            return Timeline(
                fault=f"its volumes are {finest.seconds:.4g} s apart by its {finest.clock}, but "
                f"{other.seconds:.4g} s by its {other.clock}; set repetition_time in {where}"
            )
    return Timeline(period=finest, gap=gap)


def _numbers_of(files: Sequence[DicomFile]) -> list[int]:
    return [file.whole_number("InstanceNumber") or 0 for file in files]


def _rises(files: Sequence[DicomFile]) -> bool:
    """Whether the files' InstanceNumbers rise."""
    return bool((np.diff(_numbers_of(files)) > 0).all())


def _volume_by_volume(stacks: Sequence[_Stack]) -> list[DicomFile]:
    return [file for volume in zip(*stacks, strict=True) for file in volume]


def _are_numbered_rightly(stacks: Sequence[_Stack], ordering: _Ordering) -> bool:
    """Whether dcm2niix will put the volumes in order.

    It goes by the files' numbers, or by the TemporalPositionIdentifier where those jump about.
    """
    has_positions = any(counter.name == COUNTERS[0] for counter in ordering.counters)
    return all(map(_rises, stacks)) and (has_positions or _rises(_volume_by_volume(stacks)))


def _without_last_part(stacks: Sequence[_Stack], order_by: str | None) -> list[_Stack] | None:
    """The stacks less a last volume that is not whole, if that is all that makes them uneven."""
    count = min(map(len, stacks))
    if count < LEAST_VOLUMES or max(map(len, stacks)) > count + 1:
        return None
    orderings = [_ordering([file.values for file in stack], order_by) for stack in stacks]
    whole = [
        [stack[k] for k in ordering.order[:count]]
        for stack, ordering in zip(stacks, orderings, strict=True)
    ]
    if all(ordering.counters for ordering in orderings):
        counts = {tuple(ordering.counters[0].values[:count]) for ordering in orderings}
        return whole if len(counts) == 1 else None
    numbers = _numbers_of(_volume_by_volume(whole))
    first = min(_numbers_of([file for stack in stacks for file in stack]))
    return whole if numbers == list(range(first, first + len(numbers))) else None


def _uneven(stacks: Sequence[_Stack]) -> Timeline:
    """The timeline of slices that have unequal numbers of files. For a run, that is a fault."""
    sizes = Counter(map(len, stacks))
    if max(sizes) < LEAST_VOLUMES:
        return Timeline()
    return Timeline(
        fault=f"its slices have from {min(sizes)} to {max(sizes)} images each, so files are "
        "missing or there twice, or it was aborted; copy the series again"
    )


def _tags_against_splitting(
    series: SeriesFiles, stacks: Sequence[_Stack], ordering: _Ordering
) -> TagCorrections:
    """Corrections of the attributes by which dcm2niix would split a run.

    Those are the plane of slices that follow the head, and Philips's clock once an anonymiser has
    removed its private attributes.
    """
    is_philips = str(series.header.get("Manufacturer")).lower().startswith("philips")
    has_clock = any(clock.name == "TriggerTime" for clock in ordering.clocks)
    drops_clock = is_philips and has_clock and _PHILIPS_BEGIN_TIME not in series.header
    retagged: dict[InputFile, dict[str, object]] = {}
    for first, *later in stacks:
        plane = {key: first.values[key].decode("latin-1") for key in _PLANE_KEYS}
        for file in (first, *later):
            has_moved = (
                file.of(_PLANE_KEYS) != first.of(_PLANE_KEYS) and b"MOSAIC" not in file.types
            )
            retagged[file.item] = {**plane} if has_moved else {}
            if drops_clock:
                retagged[file.item]["TriggerTime"] = None
    return retagged


def _of_enhanced_files(series: SeriesFiles, override: SeriesOverride) -> Timeline:
    """The timeline of files with several volumes each, which dcm2niix orders by their indices."""
    headers = (read_header(file.item.path) or Dataset() for file in series.files)
    stamps = list(map(_frame_stamps, headers if len(series.files) > 1 else [series.header]))

    def start(k: int) -> tuple[float, bytes]:
        first = stamps[k][0] if stamps[k] else {}
        return float(first.get(COUNTERS[0], 0)), first.get("AcquisitionDateTime", b"")

    order = sorted(range(len(stamps)), key=start)
    if len(set(map(start, order))) < len(order):  # They are echoes, or magnitude and phase.
        order = order[:1]
    volumes = [stamp for k in order for stamp in stamps[k]]
    if len(volumes) < LEAST_VOLUMES:
        return Timeline()
    ordering = _ordering(volumes, override.order_by and COUNTERS[0])
    timeline = _timing(series, ordering, [], override)
    numbers = {
        series.files[k].item: {"InstanceNumber": number} for number, k in enumerate(order, start=1)
    }
    return replace(timeline, retagged=numbers if len(order) > 1 else {})


def timeline_of(series: SeriesFiles, override: SeriesOverride) -> Timeline:
    """The order and the timing of an MR series, and what must be corrected for dcm2niix."""
    if len(_frame_stamps(series.header)) > 1:
        return _of_enhanced_files(series, override)
    images: dict[tuple[bytes, ...], list[DicomFile]] = {}
    for file in series.files:
        images.setdefault(_image_of(file), []).append(file)

    in_order = list[DicomFile]()
    timeline = Timeline()
    is_misnumbered = series.parts > 1
    retagged: dict[InputFile, Mapping[str, object]] = {}
    for number, key in enumerate(sorted(images)):
        stacks = _stacks(images[key])
        if len(set(map(len, stacks))) > 1:
            whole = _without_last_part(stacks, override.order_by)
            if not whole:
                return _uneven(stacks)
            stacks = whole
        orderings = [
            _ordering([file.values for file in stack], override.order_by) for stack in stacks
        ]
        stacks = [
            [stack[k] for k in ordering.order]
            for stack, ordering in zip(stacks, orderings, strict=True)
        ]
        in_order += _volume_by_volume(stacks)
        volumes = len(stacks[0])
        is_misnumbered |= volumes > 1 and not _are_numbered_rightly(stacks, orderings[0])
        if volumes < LEAST_VOLUMES:
            continue
        retagged |= _tags_against_splitting(series, stacks, orderings[0])
        if number == 0:  # The first echo's magnitude gives the timing of all images.
            conflicting = (ordering for ordering in orderings if ordering.conflict)
            ordering = next(conflicting, orderings[0])
            numbers = sorted(set(_numbers_of(in_order if len(images) == 1 else series.files)))
            timeline = _timing(series, ordering, numbers, override)
            if series.parts == 1 and not (timeline.fault or all(map(_rises, stacks))):
                timeline = replace(timeline, ordered_by=ordering.leader)
    for number, file in enumerate(in_order if is_misnumbered else (), start=1):
        retagged[file.item] = {**retagged.get(file.item, {}), "InstanceNumber": number}
    left_out = {file.item for file in series.files} - {file.item for file in in_order}
    return replace(timeline, retagged=retagged, left_out=left_out)
