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
from .sidecar_images import SidecarImage

#: The suffixes of the field maps that are measured as such, with those of their magnitudes.
_MAGNITUDES = {
    "phasediff": ("magnitude1", "magnitude2", "magnitude"),
    "phase1": ("magnitude1", "magnitude2", "magnitude"),
    "fieldmap": ("magnitude", "magnitude1"),
}
#: The suffixes of echo-planar images that are acquired to estimate the field.
_PEPOLAR = ("epi", "m0scan")
#: The suffixes of images that are acquired for themselves, but may be one of an opposed pair.
_SCANS = ("sbref", "bold", "dwi")
_ECHO_PLANAR = (*_PEPOLAR, *_SCANS)
#: Parts of the warnings.
_BY_SIDECAR = "with B0FieldSource or IntendedFor"
_CONSEQUENCE = (
    "so near the sinuses, the ears and any implant the map may lie several millimetres off"
)
#: The note for a run for which no field map is available or wanted.
UNCORRECTED = Notice(
    Code.DISTORTION_UNCORRECTED, f"Distortion was not corrected, {_CONSEQUENCE} the anatomy."
)


def uncorrected_notice(run: Path, cause: str, code: Code = Code.FIELD_MAPS_UNUSED) -> Notice:
    """The warning that a run stays distorted. ``cause`` ends with the remedy."""
    message = f"{run_stem(run)} was not corrected for distortion, {_CONSEQUENCE}. {cause}"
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
_Candidates = list[tuple[SidecarImage, FieldMap]]
#: Images that may be combined into one estimate.
_Group = list[SidecarImage]


def _by_identifier(images: Sequence[SidecarImage]) -> dict[str | None, _Group]:
    """The images by each B0FieldIdentifier, which stands for one estimate. One may have several."""
    groups: dict[str | None, _Group] = {}
    for image in images:
        for label in dict.fromkeys(image.listed("B0FieldIdentifier")) or [None]:
            groups.setdefault(label, []).append(image)
    return groups


def _differences(a: SidecarImage, b: SidecarImage) -> list[bool]:
    """In which entities two images differ. The most alike sort first."""
    return [a.entry.get(key) != b.entry.get(key) for key in ("ses", "acq", "task", "run")]


def _opposed(first: SidecarImage, second: SidecarImage) -> FieldMap:
    files = first.entry.path, second.entry.path
    return FieldMap("opposed", files, (first.sidecars, second.sidecars))


def _doubts(run: SidecarImage, candidates: _Candidates, is_assigned: bool) -> list[Notice]:
    """The warning on what is uncertain about the first of a run's ``candidates``."""
    image, chosen = candidates[0]
    path = run.entry.path
    distance = image.distance(run)
    checks = {
        "no sidecar gives it to that run": not is_assigned,
        "it is one of several for that run": len(candidates) > 1,
        "its shim differs": distance.other_shim,
        "it is of another session": distance.other_session,
    }
    doubts = [words for words, holds in checks.items() if holds]
    if not doubts:
        return []
    message = (
        f"{chosen.name} is tried on {run_stem(path)}, though {' and '.join(doubts)}; if that is "
        f"wrong, give the run another {_BY_SIDECAR}."
    )
    code = Code.DISTORTION_DOUBTFUL if distance.other_session else Code.FIELD_MAP_ASSUMED
    return [Notice(code, message, path.name, run=run_stem(path))]


class FieldMaps:
    """A subject's images that may show the field, and the choice among them for each run."""

    def __init__(self, index: Index, subject: str | None, selection: Selection) -> None:
        self._index = index
        raw_roots = list(filter(may_be_raw, index.roots))
        magnitudes = {suffix for suffixes in _MAGNITUDES.values() for suffix in suffixes}
        self._images = [
            SidecarImage(entry, index)
            for suffix in (*_ECHO_PLANAR, *_MAGNITUDES, "phase2", *sorted(magnitudes))
            for entry in index.files(subject, suffix)
            if entry.root in raw_roots and not entry.get("desc") and not entry.get("space")
            if entry.get("part") in (None, "mag")
        ]
        kinds = (*_PEPOLAR, *_MAGNITUDES)
        maps = [image for image in self._images if image.entry.suffix in kinds]
        self._maps = [image for image in maps if selection.passes(image.entry, "fmap")]
        # An M0 scan is made for perfusion, and serves only a run that it is given to.
        self._maps_for_any_run = [image for image in self._maps if image.entry.suffix != "m0scan"]
        self._scans = [image for image in self._images if image.entry.suffix in _SCANS]
        self._allowed_scans = [
            image
            for image in self._scans
            if image.entry.suffix != "bold" or selection.passes(image.entry, "bold")
        ]
        self._runs = [image for image in self._allowed_scans if image.entry.suffix == "bold"]

    def _beside(self, image: SidecarImage, suffixes: Sequence[str]) -> SidecarImage:
        """The image of the same recording with the first of these suffixes. One must exist."""
        recording = image.entry.values(RECORDING)
        alike = [other for other in self._images if other.entry.values(RECORDING) == recording]
        for suffix, other in product(suffixes, alike):
            if other.entry.suffix == suffix:
                return other
        raise DataError.at(image.entry.path, f"it has no _{suffixes[0]} image beside it; add that.")

    def _measured(self, image: SidecarImage) -> FieldMap:
        """The field map of a phase or a ready field, with its other images."""
        suffix = image.entry.suffix
        images = [image, self._beside(image, ["phase2"])] if suffix == "phase1" else [image]
        kind = "phases" if suffix == "phase1" else suffix
        files = [part.entry.path for part in images]
        magnitude = self._beside(image, _MAGNITUDES[suffix]).entry.path
        # A fault of the sidecars shows here already, so that another field map can serve.
        if kind == "fieldmap":
            hertz_per_unit(image.keys, image.entry.path)
        else:
            echo_gap(kind, files, [part.keys for part in images])
        return FieldMap(kind, tuple(files), tuple(part.sidecars for part in images), magnitude)

    def _first_repeat(self, run: SidecarImage) -> SidecarImage:
        """The first run of a run's protocol, so that its repeats share one estimate."""

        def protocol(image: SidecarImage) -> tuple[object, ...]:
            labels = image.entry.values(("ses", "task", "acq", "ce", "dir"))
            keys = "PhaseEncodingDirection", "ShimSetting", "B0FieldSource"
            return *labels, *map(image.value, keys)

        return next((image for image in self._runs if protocol(image) == protocol(run)), run)

    def _pairs(
        self, images: Sequence[SidecarImage], run: SidecarImage
    ) -> Iterator[tuple[SidecarImage, FieldMap]]:
        """Each opposed pair with its first image. One direction alone is paired with the run."""
        unpaired = list(images)
        paired = False
        while unpaired:
            first = unpaired.pop(0)
            if partners := [other for other in unpaired if first.opposes(other)]:
                second = min(partners, key=lambda other: _differences(first, other))
                unpaired.remove(second)
                paired = True
                yield first, _opposed(first, second)
        if paired or not images:
            return
        lone = [image for image in images if image.opposes(run)]
        if not lone or len({image.entry.get("dir") for image in images}) > 1:
            raise DataError.at(
                images[0].entry.path,
                "no image that goes with it has the opposite PhaseEncodingDirection; correct "
                "their sidecars, or add such an image.",
            )
        yield from ((image, _opposed(image, self._first_repeat(run))) for image in lone)

    def _estimates(
        self, groups: Sequence[_Group], run: SidecarImage, faults: list[DualresError]
    ) -> _Candidates:
        """The field maps within each group, the likeliest first. Faulty ones join ``faults``."""
        candidates: _Candidates = []
        for images in groups:
            try:
                candidates += self._pairs(
                    [image for image in images if image.entry.suffix in _ECHO_PLANAR], run
                )
            except DualresError as error:
                faults.append(error)
            measured = [image for image in images if image.entry.suffix in _MAGNITUDES]
            for image in measured:
                try:
                    candidates.append((image, self._measured(image)))
                except DualresError as error:
                    faults.append(error)
        distinct = {fieldmap: (image, fieldmap) for image, fieldmap in candidates}.values()
        return sorted(
            distinct, key=lambda pair: (pair[0].distance(run), _differences(pair[0], run))
        )

    def _assigned_groups(self, run: SidecarImage) -> list[_Group]:
        """The images that the sidecars give to a run."""
        by_identifier = _by_identifier(self._maps + self._allowed_scans)
        groups = []
        for label in run.listed("B0FieldSource") or run.listed("B0FieldIdentifier"):
            members = by_identifier.get(label, [])
            of_session = [
                image for image in members if image.entry.get("ses") == run.entry.get("ses")
            ]
            if any(image.entry != run.entry for image in members):
                groups.append(of_session or members)
        intended = [image for image in self._maps if stem_of(run.entry.path) in image.intended]
        return groups or list(_by_identifier(intended).values())

    def _unassigned_groups(self, run: SidecarImage) -> list[_Group]:
        """The field maps of a run's session that are given to no image."""
        names = {stem_of(scan.entry.path) for scan in self._scans}
        labels = {label for scan in self._scans for label in scan.listed("B0FieldSource")}

        def is_assigned(image: SidecarImage) -> bool:
            is_intended = any(
                name in names or name.endswith(("_dwi", "_asl")) for name in image.intended
            )
            return is_intended or not labels.isdisjoint(image.listed("B0FieldIdentifier"))

        unassigned = [
            image
            for image in self._maps_for_any_run
            if image.entry.get("ses") == run.entry.get("ses") and not is_assigned(image)
        ]
        return list(_by_identifier(unassigned).values())

    def _from_opposed_runs(self, run: SidecarImage) -> FieldMap | None:
        """The run paired with the most alike run of its session that is encoded against it."""
        first = self._first_repeat(run)
        partners = []
        for other in self._runs:
            with suppress(DualresError):
                distance = other.distance(run)
                if not (distance.other_session or distance.other_shim) and other.opposes(run):
                    partners.append(self._first_repeat(other))
        if not partners:
            return None
        pair = first, min(partners, key=lambda other: _differences(first, other))
        return _opposed(*sorted(pair, key=lambda other: other.entry.path))

    def _why_unknown(self, run: SidecarImage, labels: Sequence[str]) -> str:
        """Why no image that may serve has any of a run's sources as its identifier."""
        subject = run.entry.get("sub")
        aside = {file.entry.path: file.cause for file in self._index.set_aside(subject)}
        entries = [
            *self._index.every(subject),
            *(item.entry for item in self._index.set_aside(subject)),
        ]
        for entry in entries:
            if entry.extension not in IMAGES or entry == run.entry:
                continue
            image = SidecarImage(entry, self._index)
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

    def _why_none(self, run: SidecarImage, faults: Sequence[DualresError]) -> Notice:
        """The warning for a run that gets no field map, with the likeliest cause."""
        if faults:
            return uncorrected_notice(run.entry.path, in_brief(faults[0]))
        if labels := run.listed("B0FieldSource"):
            return uncorrected_notice(run.entry.path, self._why_unknown(run, labels))
        cause = f"The field maps are of other sessions or images; give it one {_BY_SIDECAR}."
        return uncorrected_notice(run.entry.path, cause) if self._maps_for_any_run else UNCORRECTED

    def _unassigned_candidates(self, run: SidecarImage, faults: list[DualresError]) -> _Candidates:
        """The unassigned field maps that suit a run's shim and acq- best; else opposed runs."""
        candidates = self._estimates(self._unassigned_groups(run), run, faults)
        if not candidates:
            opposed = self._from_opposed_runs(run)
            return [(run, opposed)] if opposed else []
        other_shim = candidates[0][0].distance(run).other_shim
        by_shim = [pair for pair in candidates if pair[0].distance(run).other_shim == other_shim]
        by_acq = [pair for pair in by_shim if pair[0].entry.get("acq") == run.entry.get("acq")]
        return by_acq or by_shim

    def _chosen(self, run: SidecarImage) -> tuple[FieldMap | None, list[Notice]]:
        """The field map that the sidecars give to a run, or else the only one that suits it."""
        faults: list[DualresError] = []
        if assigned := self._estimates(self._assigned_groups(run), run, faults):
            return assigned[0][1], _doubts(run, assigned, is_assigned=True)
        candidates = self._unassigned_candidates(run, faults)
        if len(candidates) > 1:
            listing = " or ".join(fieldmap.name for _, fieldmap in candidates)
            cause = f"Its field map may be {listing}; say which, {_BY_SIDECAR}."
            return None, [uncorrected_notice(run.entry.path, cause)]
        if not candidates:
            return None, [self._why_none(run, faults)]
        return candidates[0][1], _doubts(run, candidates, is_assigned=False)

    def of(self, entry: Entry) -> tuple[FieldMap | None, list[Notice]]:
        """A run's field map, if one can be used, and what the user must know of that."""
        run = next(
            (image for image in self._runs if image.entry == entry),
            SidecarImage(entry, self._index),
        )
        try:
            chosen, notices = self._chosen(run)
            # Reading the run's readout raises if its sidecars lack that.
            return (chosen if chosen and run.readout else None), notices
        except DualresError as error:
            return None, [uncorrected_notice(entry.path, in_brief(error))]
