"""The images from which a raw run's field is estimated. One that cannot serve is named."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from pathlib import Path, PurePosixPath

from ...errors import DataError, DualresError
from ...images.headers import peek
from ...notices import Code, Notice
from ...preprocess.distortion.shifts import Readout, are_opposed
from ..design.readouts import read_readout
from ..design.timing import Keys, read_keys
from ..layout.index import RECORDING, Entry, Index, description
from ..layout.names import run_stem, stem_of
from ..layout.selection import Selection

#: The suffixes of the field maps that are measured as such, with those of their magnitudes.
_MAGNITUDES = {
    "phasediff": ("magnitude1", "magnitude2", "magnitude"),
    "phase1": ("magnitude1", "magnitude2", "magnitude"),
    "fieldmap": ("magnitude", "magnitude1"),
}
_ECHO_PLANAR = ("epi", "sbref", "bold", "dwi")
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


@dataclass(frozen=True)
class _Image:
    """An image with what its sidecars say."""

    entry: Entry
    index: Index

    @cached_property
    def sidecars(self) -> tuple[Path, ...]:
        return tuple(e.path for e in self.index.inherited(self.entry, self.entry.suffix, ".json"))

    @cached_property
    def keys(self) -> Keys:
        return read_keys(self.sidecars)

    def value(self, key: str) -> object:
        """A key's value. A broken sidecar has none, and is named if the image comes to be used."""
        with suppress(DualresError):
            return self.keys.get(key, ("", None))[1]
        return None

    def listed(self, key: str) -> list[str]:
        value = self.value(key)
        return list(map(str, value if isinstance(value, list) else filter(None, [value])))

    @cached_property
    def intended(self) -> set[str]:
        """The names in ``IntendedFor``, which may be BIDS URIs or paths."""
        paths = (PurePosixPath(each.replace("\\", "/")) for each in self.listed("IntendedFor"))
        return {stem_of(Path(path.name)) for path in paths}

    @cached_property
    def readout(self) -> Readout:
        return read_readout(self.keys, self.entry.path, peek(self.entry.path).shape)

    def opposes(self, other: "_Image") -> bool:
        own, theirs = ((each.readout, peek(each.entry.path).affine) for each in (self, other))
        recorded = self.readout.recorded and other.readout.recorded
        labelled = len({self.entry.get("dir"), other.entry.get("dir")} - {None}) == 2
        return (recorded or labelled) and are_opposed(*own, *theirs)

    def distance(self, other: "_Image") -> tuple[bool, bool, float]:
        """Sorts first what has the other's session and shim, and then what is nearest in time."""
        shims = self.value("ShimSetting"), other.value("ShimSetting")
        apart = self.entry.get("ses") != other.entry.get("ses")
        gap = 0.0
        with suppress(ValueError):
            clocks = (str(each.value("AcquisitionTime")).split(":") for each in (self, other))
            a, b = (3600 * int(h) + 60 * int(m) + float(s) for h, m, s in clocks)
            gap = abs(a - b)
        return apart, None not in shims and shims[0] != shims[1], gap


def _differences(a: _Image, b: _Image) -> list[bool]:
    return [a.entry.get(key) != b.entry.get(key) for key in ("ses", "acq", "task", "run")]


def _opposed(first: _Image, second: _Image) -> FieldMap:
    files = first.entry.path, second.entry.path
    return FieldMap("opposed", files, (first.sidecars, second.sidecars))


class FieldMaps:
    """A subject's images that may show the field."""

    def __init__(self, index: Index, subject: str | None, selection: Selection) -> None:
        self._index = index
        raw = [r for r in index.roots if description(r).get("DatasetType") != "derivative"]
        magnitudes = {suffix for own in _MAGNITUDES.values() for suffix in own}
        self._images = [
            _Image(entry, index)
            for suffix in (*_ECHO_PLANAR, *_MAGNITUDES, "phase2", *sorted(magnitudes))
            for entry in index.files(subject, suffix)
            if entry.root in raw and not entry.get("desc") and not entry.get("space")
            if entry.get("part") in (None, "mag")
        ]
        kinds = ("epi", *_MAGNITUDES)
        maps = [each for each in self._images if each.entry.suffix in kinds]
        self._maps = [each for each in maps if selection.passes(each.entry, "fmap")]
        self._others = [e for e in self._images if e.entry.suffix in _ECHO_PLANAR[1:]]
        self._runs = [e for e in self._others if e.entry.suffix == "bold"]

    def _beside(self, image: _Image, suffixes: Sequence[str]) -> _Image:
        own = image.entry.values(RECORDING)
        alike = [each for each in self._images if each.entry.values(RECORDING) == own]
        for suffix, each in product(suffixes, alike):
            if each.entry.suffix == suffix:
                return each
        raise DataError.at(image.entry.path, f"it has no _{suffixes[0]} image beside it; add that.")

    def _measured(self, image: _Image) -> FieldMap:
        suffix = image.entry.suffix
        own = [image, self._beside(image, ["phase2"])] if suffix == "phase1" else [image]
        return FieldMap(
            "phases" if suffix == "phase1" else suffix,
            tuple(each.entry.path for each in own),
            tuple(each.sidecars for each in own),
            self._beside(image, _MAGNITUDES[suffix]).entry.path,
        )

    def _like(self, run: _Image) -> _Image:
        """The first run of a run's protocol, so that its repeats share one estimate."""

        def protocol(each: _Image) -> tuple[object, ...]:
            labels = each.entry.values(("ses", "task", "acq", "ce", "dir"))
            return *labels, each.value("PhaseEncodingDirection"), each.value("ShimSetting")

        return next((each for each in self._runs if protocol(each) == protocol(run)), run)

    def _pairs(self, images: Sequence[_Image], run: _Image) -> Iterator[tuple[_Image, FieldMap]]:
        """Each opposed pair with its first image. One direction alone is paired with the run."""
        left, paired = list(images), False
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

    def _estimates(self, images: Sequence[_Image], run: _Image) -> list[tuple[_Image, FieldMap]]:
        """The field maps among some images. A faulty one matters only if there is no other."""
        found: list[tuple[_Image, FieldMap]] = []
        faults = []
        try:
            found += self._pairs([e for e in images if e.entry.suffix in _ECHO_PLANAR], run)
        except DualresError as error:
            faults.append(error)
        for each in (each for each in images if each.entry.suffix in _MAGNITUDES):
            try:
                found.append((each, self._measured(each)))
            except DualresError as error:
                faults.append(error)
        if faults and not found:
            raise faults[0]
        return sorted(found, key=lambda pair: pair[0].distance(run))

    def _named(self, run: _Image) -> list[_Image]:
        """The images that the sidecars give to a run."""
        labels = set(run.listed("B0FieldSource") or run.listed("B0FieldIdentifier"))
        members = [
            e for e in self._maps + self._others if labels & {*e.listed("B0FieldIdentifier")}
        ]
        own = [each for each in members if each.entry.get("ses") == run.entry.get("ses")]
        if any(each.entry != run.entry for each in members):
            return own or members
        return [each for each in self._maps if stem_of(run.entry.path) in each.intended]

    def _free(self, run: _Image) -> list[_Image]:
        """The field maps of a run's session that are given to no image."""
        names = {stem_of(each.entry.path) for each in self._others}
        labels = {label for each in self._others for label in each.listed("B0FieldSource")}
        return [
            each
            for each in self._maps
            if each.entry.get("ses") == run.entry.get("ses")
            and not any(n in names or n.endswith(("_dwi", "_asl")) for n in each.intended)
            and not labels & set(each.listed("B0FieldIdentifier"))
        ]

    def _by_runs(self, run: _Image) -> FieldMap | None:
        """The run's protocol with the most alike run of its session that is encoded against it."""
        own, partners = self._like(run), []
        for each in self._runs:
            with suppress(DualresError):
                if not any(each.distance(run)[:2]) and each.opposes(run):
                    partners.append(self._like(each))
        if not partners:
            return None
        pair = own, min(partners, key=lambda other: _differences(own, other))
        return _opposed(*sorted(pair, key=lambda each: each.entry.path))

    def _unnamed(self, run: _Image) -> tuple[FieldMap | None, list[Notice]]:
        path, found = run.entry.path, self._estimates(self._free(run), run)
        remedy = "with B0FieldSource or IntendedFor."
        found = [pair for pair in found if pair[0].distance(run)[1] == found[0][0].distance(run)[1]]
        found = [
            pair for pair in found if pair[0].entry.get("acq") == run.entry.get("acq")
        ] or found
        if len(found) > 1:
            listing = " or ".join(each.name for _, each in found)
            return None, [unused(path, f"Its field map may be {listing}; say which, {remedy}")]
        if chosen := found[0][1] if found else self._by_runs(run):
            message = (
                f"No sidecar gives {run_stem(path)} a field map, so {chosen.name} was taken; if "
                f"that is wrong, give it another {remedy}"
            )
            return chosen, [Notice(Code.FIELD_MAP_ASSUMED, message, path.name, run=run_stem(path))]
        if labels := run.listed("B0FieldSource"):
            cause = f"No field map has its B0FieldSource {labels[0]!r} as B0FieldIdentifier"
            return None, [unused(path, f"{cause}; correct the sidecars.")]
        if self._maps:
            cause = "The field maps are of other sessions or images; give it one"
            return None, [unused(path, f"{cause} {remedy}")]
        return None, [UNCORRECTED]

    def of(self, entry: Entry) -> tuple[FieldMap | None, list[Notice]]:
        """A run's field map, if one can be used, and what the user must know of that."""
        run = next((each for each in self._runs if each.entry == entry), _Image(entry, self._index))
        try:
            named = self._estimates(self._named(run), run)
            chosen, notices = (named[0][1], []) if named else self._unnamed(run)
            return chosen if chosen and run.readout else None, notices
        except DualresError as error:
            return None, [unused(entry.path, in_brief(error))]
