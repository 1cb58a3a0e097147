"""In which space a set of runs is fitted, and what leads from there to the anatomy."""

from contextlib import suppress
from dataclasses import replace
from enum import IntEnum
from pathlib import Path

from ...errors import DualresError, NothingMatchedError, ParameterError
from ...geometry.grids import same_grid, voxel_volume
from ...images.headers import peek
from ...images.spaces import is_anatomical, is_native, is_template, same_space, space_asked
from ..layout.index import IDENTITY, IMAGES, RECORDING, Entry, Index

#: The entities that FitLins or nilearn may drop from a map's name.
_DROPPED_ENTITIES = ("acq", "ce", "rec", "dir", "run")
#: The extensions of the transforms that we read.
_TRANSFORM_EXTENSIONS = (".txt", ".tfm", ".mat", ".lta", ".h5")
#: A run keeps its voxel size if their volume changed by at most this factor. Set by judgement.
_SAME_VOXEL_RATIO = 1.2


class _Preference(IntEnum):
    """How well a space suits a fit, the best first."""

    NATIVE_WITH_TRANSFORMS = 0
    ANATOMICAL = 1
    #: Repeated runs share a grid only after resampling, and only then are they averaged.
    NATIVE_WITH_REPEATS = 2
    TEMPLATE_WITH_ACQUIRED_VOXELS = 3
    NATIVE_WITHOUT_TRANSFORMS = 4
    TEMPLATE_RESAMPLED = 5


def on_grid_of(path: Path, other: Path) -> bool | None:
    """Whether two files share a grid, or ``None`` if either is no readable image."""
    with suppress(DualresError):
        first = peek(path)
        second = peek(other)
        return same_grid(first.shape, first.affine, second.shape, second.affine)
    return None


def identified(index: Index, entry: Entry) -> Entry:
    """A map with the entities of its recording, where a tool dropped some from its name.

    FitLins drops ``dir-``; nilearn also drops ``acq-`` and ``run-``. Among the recordings that fit
    the name, those with an image on the map's grid decide.
    """
    named = {key: entry.entities[key] for key in RECORDING if key in entry.entities}
    recordings: dict[tuple[str, ...], list[Entry]] = {}
    for other in index.every(entry.get("sub")):
        shows_recording = (
            other.suffix in ("bold", "boldref", "xfm") or other.get("stat") == "rsquared"
        )
        if shows_recording and named.items() <= other.entities.items():
            recordings.setdefault(other.values(_DROPPED_ENTITIES), []).append(other)
    if entry.values(_DROPPED_ENTITIES) in recordings or not recordings:
        return entry
    ranks = {}
    for values, files in recordings.items():
        space = entry.space
        alike = [
            other
            for other in files
            if other.space == space or (is_native(space) and is_native(other.space))
        ]
        matches = {on_grid_of(entry.path, other.path) for other in alike}
        if True in matches:
            ranks[values] = 2
        elif False not in matches:
            ranks[values] = 1
    best = [values for values, rank in ranks.items() if rank == max(ranks.values())]
    shared = zip(_DROPPED_ENTITIES, zip(*best, strict=True), strict=False)
    restored = {key: values[0] for key, values in shared if values[0] and len(set(values)) == 1}
    return replace(entry, entities={**entry.entities, **restored})


def _spaces_by_grid(index: Index, entry: Entry) -> tuple[list[str], bool]:
    """The spaces in which the recording has an image on this map's grid, and whether any is native.

    The native space goes by an empty label. The second value is true even if the grids differ.
    """
    matches = [
        ("" if is_native(other.space) else str(other.space), on_grid_of(entry.path, other.path))
        for suffix in ("boldref", "mask", "bold")
        for other in index.companions(entry, suffix, IMAGES)
        if other.get("desc") or suffix != "bold"
    ]
    has_native = any(not space and match is not None for space, match in matches)
    return sorted({space for space, match in matches if match}), has_native


def space_of_run(index: Index, entry: Entry) -> tuple[str | None, Path | None]:
    """A run's space, and if that is native, fMRIPrep's transform to the T1w image.

    Hand-named maps often omit their space, and a transform would then move them a second time. So
    the images of the same recording say where such a map lies.
    """
    space = entry.space
    if not is_native(space):
        return space, None
    if entry.suffix != "bold":
        spaces, has_native = _spaces_by_grid(index, entry)
        if "" not in spaces and (spaces or has_native):
            return (spaces[0] if len(spaces) == 1 and not space else space), None
    transforms = [
        xfm.path
        for xfm in index.companions(entry, "xfm", _TRANSFORM_EXTENSIONS)
        if xfm.get("from") and is_native(xfm.get("from")) and is_anatomical(xfm.get("to"))
    ]
    return space, transforms[0] if transforms else None


def _keeps_voxels(index: Index, entries: list[Entry]) -> bool:
    """Whether template-space runs still have the voxel sizes with which they were acquired."""
    for entry in entries:
        native = [
            image
            for image in index.companions(entry, "bold", IMAGES, space=None)
            if image.path.exists()
        ]
        if native and entry.path.exists():
            sizes = [voxel_volume(peek(image.path).affine) for image in (entry, native[0])]
            if max(sizes) > _SAME_VOXEL_RATIO * min(sizes):
                return False
        elif entry.get("res") not in (None, "native"):
            return False
    return True


def grid_of(entry: Entry) -> str:
    """Which of its space's grids a file's name gives, as in ``res-2``."""
    return ":".join(f"{key}-{entry.get(key)}" for key in ("res", "den") if entry.get(key))


def has_other_grids(index: Index, entry: Entry) -> bool:
    """Whether a run is there at another resolution of its template too."""
    versions = index.companions(entry, entry.suffix, IMAGES)
    return is_template(entry.space) and any(
        other.space == entry.space and grid_of(other) != grid_of(entry) for other in versions
    )


def _is_asked_for(space: str, grid: str, wanted: str) -> bool:
    """Whether ``--space`` with the value ``wanted`` selects this space and grid."""
    wanted_space, wanted_grid = space_asked(wanted)
    is_same = same_space(space, wanted_space) if is_template(space) else space == wanted_space
    return is_same and wanted_grid in ("", grid)


def _preference(index: Index, space: str, runs: list[Entry]) -> _Preference:
    """How well ``space`` suits a fit of the ``runs`` that lie in it."""
    if is_template(space):
        if _keeps_voxels(index, runs):
            return _Preference.TEMPLATE_WITH_ACQUIRED_VOXELS
        return _Preference.TEMPLATE_RESAMPLED
    if space != "native":
        return _Preference.ANATOMICAL
    if not all(space_of_run(index, run)[1] for run in runs):
        return _Preference.NATIVE_WITHOUT_TRANSFORMS
    recordings = {run.values(IDENTITY) for run in runs}
    protocols = {run.values(("ses", "acq")) for run in runs}
    if len(recordings) > max(2, len(protocols)):
        return _Preference.NATIVE_WITH_REPEATS
    return _Preference.NATIVE_WITH_TRANSFORMS


def in_one_space(index: Index, entries: list[Entry], wanted: str | None) -> list[Entry]:
    """The runs in the chosen space, or in the best one that has them all."""
    spaces: dict[tuple[str, str], list[Entry]] = {}
    for entry in entries:
        space = "native" if is_native(entry.space) else str(entry.space)
        spaces.setdefault((space, grid_of(entry) if is_template(space) else ""), []).append(entry)
    names = {key: ":".join(filter(None, key)).replace("+", ":cohort-") for key in spaces}
    if wanted:
        wanted = "native" if is_native(wanted) else wanted
        spaces = {key: runs for key, runs in spaces.items() if _is_asked_for(*key, wanted)}
        if not spaces:
            raise NothingMatchedError.at(
                entries[0].path.name,
                f"it has no version in the space {wanted}; give --space as one of "
                f"{', '.join(names.values())}.",
            )

    def rank(key: tuple[str, str]) -> tuple[int, bool, _Preference]:
        runs = spaces[key]
        recordings = {run.values(IDENTITY) for run in runs}
        lacks_files = not all(run.path.exists() for run in runs)
        return -len(recordings), lacks_files, _preference(index, key[0], runs)

    ranks = {key: rank(key) for key in spaces}
    best = [key for key in spaces if ranks[key] == min(ranks.values())]
    is_resampled = ranks[best[0]][2] is _Preference.TEMPLATE_RESAMPLED
    if is_resampled and not wanted and entries[0].suffix == "bold":
        raise NothingMatchedError.at(
            spaces[best[0]][0].path,
            f"resampling to {names[best[0]]} has erased the runs' own voxel sizes; run fMRIPrep "
            f"with --output-spaces T1w, or accept this with --space {names[best[0]]}.",
        )
    if len(best) > 1:
        listing = ", ".join(names[key] for key in best)
        raise ParameterError.at(
            entries[0].path.name,
            f"it exists in several spaces ({listing}); choose one with --space.",
        )
    return spaces[best[0]]
