"""In which space a set of runs is fitted, and what leads from there to the anatomy."""

from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from ...errors import DualresError, NothingMatchedError, ParameterError
from ...geometry.grids import same_grid, voxel_volume
from ...images.headers import peek
from ...images.spaces import is_anatomical, is_native, is_template, same_space, space_asked
from ..layout.index import IDENTITY, IMAGES, RECORDING, Entry, Index

_DROPPED = ("acq", "ce", "rec", "dir", "run")
_TRANSFORMS = (".txt", ".tfm", ".mat", ".lta", ".h5")


def on_grid_of(path: Path, other: Path) -> bool | None:
    """Whether two files share a grid, or ``None`` if either is no readable image."""
    with suppress(DualresError):
        a = peek(path)
        b = peek(other)
        return same_grid(a.shape, a.affine, b.shape, b.affine)
    return None


def identified(index: Index, entry: Entry) -> Entry:
    """A map with the entities of its recording, where a tool dropped some from its name.

    FitLins drops ``dir-``; nilearn also drops ``acq-`` and ``run-``. Among the recordings that fit
    the name, those with an image on the map's grid decide.
    """
    named = {key: entry.entities[key] for key in RECORDING if key in entry.entities}
    recordings: dict[tuple[str, ...], list[Entry]] = {}
    for other in index.every(entry.get("sub")):
        hint = other.suffix in ("bold", "boldref", "xfm") or other.get("stat") == "rsquared"
        if hint and named.items() <= other.entities.items():
            recordings.setdefault(other.values(_DROPPED), []).append(other)
    if entry.values(_DROPPED) in recordings or not recordings:
        return entry
    ranks = {}
    for values, files in recordings.items():
        space = entry.space
        alike = [e for e in files if e.space == space or (is_native(space) and is_native(e.space))]
        matches = {on_grid_of(entry.path, other.path) for other in alike}
        if True in matches:
            ranks[values] = 2
        elif False not in matches:
            ranks[values] = 1
    best = [values for values, rank in ranks.items() if rank == max(ranks.values())]
    shared = zip(_DROPPED, zip(*best, strict=True), strict=False)
    found = {key: values[0] for key, values in shared if values[0] and len(set(values)) == 1}
    return replace(entry, entities={**entry.entities, **found})


def _spaces_by_grid(index: Index, entry: Entry) -> tuple[list[str], bool]:
    """The spaces in which the recording has an image on this map's grid, and whether any is native.

    The native space goes by an empty label. The second value is true even if the grids differ.
    """
    found = [
        ("" if is_native(other.space) else str(other.space), on_grid_of(entry.path, other.path))
        for suffix in ("boldref", "mask", "bold")
        for other in index.companions(entry, suffix, IMAGES)
        if other.get("desc") or suffix != "bold"
    ]
    native = any(not space and match is not None for space, match in found)
    return sorted({space for space, match in found if match}), native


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
            return spaces[0] if len(spaces) == 1 and not space else space, None
    found = [
        each.path
        for each in index.companions(entry, "xfm", _TRANSFORMS)
        if each.get("from") and is_native(each.get("from")) and is_anatomical(each.get("to"))
    ]
    return space, found[0] if found else None


def _keeps_voxels(index: Index, entries: list[Entry]) -> bool:
    """Whether template-space runs still have the voxel sizes with which they were acquired."""
    for entry in entries:
        native = [e for e in index.companions(entry, "bold", IMAGES, space=None) if e.path.exists()]
        if native and entry.path.exists():
            sizes = [voxel_volume(peek(e.path).affine) for e in (entry, native[0])]
            if max(sizes) > 1.2 * min(sizes):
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
    own_space, own_grid = space_asked(wanted)
    is_same = same_space(space, own_space) if is_template(space) else space == own_space
    return is_same and own_grid in ("", grid)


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

    def rank(key: tuple[str, str]) -> tuple[int, bool, int]:
        runs = spaces[key]
        recordings = {run.values(IDENTITY) for run in runs}
        if is_template(key[0]):
            quality = 3 if _keeps_voxels(index, runs) else 5
        elif key[0] != "native":
            quality = 1
        elif not all(space_of_run(index, run)[1] for run in runs):
            quality = 4
        else:  # Repeated runs share a grid only after resampling, and only then are averaged.
            repeated = len(recordings) > max(2, len({run.values(("ses", "acq")) for run in runs}))
            quality = 2 if repeated else 0
        return -len(recordings), not all(run.path.exists() for run in runs), quality

    ranks = {key: rank(key) for key in spaces}
    best = [key for key in spaces if ranks[key] == min(ranks.values())]
    if ranks[best[0]][2] == 5 and not wanted and entries[0].suffix == "bold":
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
