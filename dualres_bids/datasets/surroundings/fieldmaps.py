"""The images from which a raw run's field is estimated. One that cannot serve is named."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import product
from pathlib import Path

from ...errors import DataError, DualresError
from ...notices import Code, Notice
from ..design.readouts import echo_gap, hertz_per_unit
from ..layout.index import IMAGES, RECORDING, Entry, Index, may_be_raw
from ..layout.paths import run_stem, stem_of
from ..layout.selection import Selection
from .described import Described

#: The suffixes of the field maps that are measured as such, with those of their magnitudes.
_MAGNITUDES = {
    "phasediff": ("magnitude1", "magnitude2", "magnitude"),
    "phase1": ("magnitude1", "magnitude2", "magnitude"),
    "fieldmap": ("magnitude", "magnitude1"),
}
#: Images that may be one of an opposed pair: those made for that, and those made for themselves.
_OPPOSED = ("epi", "m0scan")
_SCANS = ("sbref", "bold", "dwi")
_ECHO_PLANAR = (*_OPPOSED, *_SCANS)
_BY_NAME = "with B0FieldSource or IntendedFor"
_OFF = "so near the sinuses, the ears and any implant the map may lie several millimetres off"
UNCORRECTED = Notice(
    Code.DISTORTION_UNCORRECTED, f"Distortion was not corrected, {_OFF} the anatomy."
)


def unused(run: Path, cause: str, code: Code = Code.FIELD_MAPS_UNUSED) -> Notice:
    """The warning that a run stays distorted. ``cause`` ends with the remedy."""
    message = f"{run_stem(run)} was not corrected for distortion, {_OFF}. {cause}"
    return Notice(code, message, run.name, run=run_stem(run))


def in_brief(error: DualresError) -> str:
    """An error's message, with the name of its file and not the whole path."""
    return f"{Path(error.file).name}: {error.cause}" if error.file else str(error)


@dataclass(frozen=True)
class FieldMap:
    """What `EstimateFieldmap` takes: ``files`` of one ``kind``, and each one's ``sidecars``."""

    kind: str
    files: tuple[Path, ...]
    sidecars: tuple[tuple[Path, ...], ...]
    magnitude: Path | None = None

    @property
    def name(self) -> str:
        """Its files' names, in words."""
        return " with ".join(path.name for path in self.files)


#: Field maps, each with its first image.
_Found = list[tuple[Described, FieldMap]]
#: Images that may be combined into one estimate.
_Group = list[Described]


def _by_identifier(images: Sequence[Described]) -> dict[str | None, _Group]:
    """Each B0FieldIdentifier stands for an estimate of its own. An image may be in several."""
    groups: dict[str | None, _Group] = {}
    for each in images:
        for label in dict.fromkeys(each.listed("B0FieldIdentifier")) or [None]:
            groups.setdefault(label, []).append(each)
    return groups


def _differences(a: Described, b: Described) -> list[bool]:
    return [a.entry.get(key) != b.entry.get(key) for key in ("ses", "acq", "task", "run")]


def _opposed(first: Described, second: Described) -> FieldMap:
    files = first.entry.path, second.entry.path
    return FieldMap("opposed", files, (first.sidecars, second.sidecars))


def _doubts(run: Described, found: _Found, named: bool) -> list[Notice]:
    """What is uncertain about the first of the field maps that were ``found`` for a run."""
    (image, chosen) = found[0]
    path = run.entry.path
    apart, shimmed, _ = image.distance(run)
    doubts = {
        "no sidecar gives it to that run": not named,
        "it is one of several for that run": len(found) > 1,
        "its shim differs": shimmed,
        "it is of another session": apart,
    }
    if not (own := [words for words, holds in doubts.items() if holds]):
        return []
    message = (
        f"{chosen.name} is tried on {run_stem(path)}, though {' and '.join(own)}; if that is "
        f"wrong, give the run another {_BY_NAME}."
    )
    code = Code.DISTORTION_DOUBTFUL if apart else Code.FIELD_MAP_ASSUMED
    return [Notice(code, message, path.name, run=run_stem(path))]


class FieldMaps:
    """A subject's images that may show the field."""

    def __init__(self, index: Index, subject: str | None, selection: Selection) -> None:
        self._index = index
        raw = list(filter(may_be_raw, index.roots))
        magnitudes = {suffix for own in _MAGNITUDES.values() for suffix in own}
        self._images = [
            Described(entry, index)
            for suffix in (*_ECHO_PLANAR, *_MAGNITUDES, "phase2", *sorted(magnitudes))
            for entry in index.files(subject, suffix)
            if entry.root in raw and not entry.get("desc") and not entry.get("space")
            if entry.get("part") in (None, "mag")
        ]
        kinds = (*_OPPOSED, *_MAGNITUDES)
        maps = [each for each in self._images if each.entry.suffix in kinds]
        self._maps = [each for each in maps if selection.passes(each.entry, "fmap")]
        # An M0 scan is made for perfusion, and serves only a run that it is given to.
        self._for_any = [each for each in self._maps if each.entry.suffix != "m0scan"]
        self._others = [e for e in self._images if e.entry.suffix in _SCANS]
        self._allowed = [
            e for e in self._others if e.entry.suffix != "bold" or selection.passes(e.entry, "bold")
        ]
        self._runs = [each for each in self._allowed if each.entry.suffix == "bold"]

    def _beside(self, image: Described, suffixes: Sequence[str]) -> Described:
        own = image.entry.values(RECORDING)
        alike = [each for each in self._images if each.entry.values(RECORDING) == own]
        for suffix, each in product(suffixes, alike):
            if each.entry.suffix == suffix:
                return each
        raise DataError.at(image.entry.path, f"it has no _{suffixes[0]} image beside it; add that.")

    def _measured(self, image: Described) -> FieldMap:
        suffix = image.entry.suffix
        own = [image, self._beside(image, ["phase2"])] if suffix == "phase1" else [image]
        kind = "phases" if suffix == "phase1" else suffix
        files = [e.entry.path for e in own]
        magnitude = self._beside(image, _MAGNITUDES[suffix]).entry.path
        # A fault of the sidecars shows here already, so that another field map can serve.
        if kind == "fieldmap":
            hertz_per_unit(image.keys, image.entry.path)
        else:
            echo_gap(kind, files, [each.keys for each in own])
        return FieldMap(kind, tuple(files), tuple(each.sidecars for each in own), magnitude)

    def _like(self, run: Described) -> Described:
        """The first run of a run's protocol, so that its repeats share one estimate."""

        def protocol(each: Described) -> tuple[object, ...]:
            labels = each.entry.values(("ses", "task", "acq", "ce", "dir"))
            keys = "PhaseEncodingDirection", "ShimSetting", "B0FieldSource"
            return *labels, *map(each.value, keys)

        return next((each for each in self._runs if protocol(each) == protocol(run)), run)

    def _pairs(
        self, images: Sequence[Described], run: Described
    ) -> Iterator[tuple[Described, FieldMap]]:
        """Each opposed pair with its first image. One direction alone is paired with the run."""
        left = list(images)
        paired = False
        while left:
            first = left.pop(0)
            if partners := [other for other in left if first.opposes(other)]:
                left.remove(second := min(partners, key=lambda other: _differences(first, other)))
                paired = True
                yield first, _opposed(first, second)
        if paired or not images:
            return
        lone = [each for each in images if each.opposes(run)]
        if not lone or len({each.entry.get("dir") for each in images}) > 1:
            raise DataError.at(
                images[0].entry.path,
                "no image that goes with it has the opposite PhaseEncodingDirection; correct "
                "their sidecars, or add such an image.",
            )
        yield from ((each, _opposed(each, self._like(run))) for each in lone)

    def _estimates(
        self, groups: Sequence[_Group], run: Described, faults: list[DualresError]
    ) -> _Found:
        """The field maps within each group, the likeliest first. Faulty ones join ``faults``."""
        found: _Found = []
        for images in groups:
            try:
                found += self._pairs([e for e in images if e.entry.suffix in _ECHO_PLANAR], run)
            except DualresError as error:
                faults.append(error)
            for each in (each for each in images if each.entry.suffix in _MAGNITUDES):
                try:
                    found.append((each, self._measured(each)))
                except DualresError as error:
                    faults.append(error)
        once = {own: (image, own) for image, own in found}.values()
        return sorted(once, key=lambda pair: (pair[0].distance(run), _differences(pair[0], run)))

    def _named(self, run: Described) -> list[_Group]:
        """The images that the sidecars give to a run."""
        known = _by_identifier(self._maps + self._allowed)
        groups = []
        for label in run.listed("B0FieldSource") or run.listed("B0FieldIdentifier"):
            members = known.get(label, [])
            own = [each for each in members if each.entry.get("ses") == run.entry.get("ses")]
            if any(each.entry != run.entry for each in members):
                groups.append(own or members)
        intended = [each for each in self._maps if stem_of(run.entry.path) in each.intended]
        return groups or list(_by_identifier(intended).values())

    def _free(self, run: Described) -> list[_Group]:
        """The field maps of a run's session that are given to no image."""
        names = {stem_of(each.entry.path) for each in self._others}
        labels = {label for each in self._others for label in each.listed("B0FieldSource")}
        free = [
            each
            for each in self._for_any
            if each.entry.get("ses") == run.entry.get("ses")
            and not any(n in names or n.endswith(("_dwi", "_asl")) for n in each.intended)
            and not labels & set(each.listed("B0FieldIdentifier"))
        ]
        return list(_by_identifier(free).values())

    def _by_runs(self, run: Described) -> FieldMap | None:
        """The run's protocol with the most alike run of its session that is encoded against it."""
        own = self._like(run)
        partners = []
        for each in self._runs:
            with suppress(DualresError):
                if not any(each.distance(run)[:2]) and each.opposes(run):
                    partners.append(self._like(each))
        if not partners:
            return None
        pair = own, min(partners, key=lambda other: _differences(own, other))
        return _opposed(*sorted(pair, key=lambda each: each.entry.path))

    def _why_unknown(self, run: Described, labels: Sequence[str]) -> str:
        """Why no image that may serve has any of a run's sources as its identifier."""
        subject = run.entry.get("sub")
        aside = {each.entry.path: each.cause for each in self._index.set_aside(subject)}
        entries = [*self._index.every(subject), *(e.entry for e in self._index.set_aside(subject))]
        for entry in (e for e in entries if e.extension in IMAGES and e != run.entry):
            image = Described(entry, self._index)
            if not set(labels) & set(image.listed("B0FieldIdentifier")):
                continue
            if entry.path in aside:
                return f"Its field map {entry.path.name} was passed over: {aside[entry.path]}"
            if entry.suffix not in (*_ECHO_PLANAR, *_MAGNITUDES):
                return (
                    f"Its B0FieldSource is {entry.path.name}, and no field is estimated from "
                    f"_{entry.suffix} images alone; give it a field map of another kind."
                )
            if image in self._images:
                return f"The --bids-filter-file rules out its field map {entry.path.name}."
        return (
            f"No field map has its B0FieldSource {labels[0]!r} as B0FieldIdentifier; correct the "
            "sidecars."
        )

    def _why_none(self, run: Described, faults: Sequence[DualresError]) -> Notice:
        if faults:
            return unused(run.entry.path, in_brief(faults[0]))
        if labels := run.listed("B0FieldSource"):
            return unused(run.entry.path, self._why_unknown(run, labels))
        cause = f"The field maps are of other sessions or images; give it one {_BY_NAME}."
        return unused(run.entry.path, cause) if self._for_any else UNCORRECTED

    def _chosen(self, run: Described) -> tuple[FieldMap | None, list[Notice]]:
        faults: list[DualresError] = []
        if named := self._estimates(self._named(run), run, faults):
            return named[0][1], _doubts(run, named, named=True)
        if free := self._estimates(self._free(run), run, faults):
            free = [
                pair for pair in free if pair[0].distance(run)[1] == free[0][0].distance(run)[1]
            ]
            free = [p for p in free if p[0].entry.get("acq") == run.entry.get("acq")] or free
        elif pair := self._by_runs(run):
            free = [(run, pair)]
        if len(free) > 1:
            listing = " or ".join(each.name for _, each in free)
            cause = f"Its field map may be {listing}; say which, {_BY_NAME}."
            return None, [unused(run.entry.path, cause)]
        if not free:
            return None, [self._why_none(run, faults)]
        return free[0][1], _doubts(run, free, named=False)

    def of(self, entry: Entry) -> tuple[FieldMap | None, list[Notice]]:
        """A run's field map, if one can be used, and what the user must know of that."""
        run = next(
            (each for each in self._runs if each.entry == entry), Described(entry, self._index)
        )
        try:
            chosen, notices = self._chosen(run)
            return chosen if chosen and run.readout else None, notices
        except DualresError as error:
            return None, [unused(entry.path, in_brief(error))]
