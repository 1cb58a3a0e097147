"""In which space a set of runs is fitted, and what leads from there to the anatomy."""

from pathlib import Path

from ..errors import NothingMatchedError, ParameterError
from ..geometry.grids import same_grid, voxel_volume
from ..images.headers import peek
from ..images.spaces import is_template
from .index import IDENTITY, IMAGES, Entry, Index


def _on_native_grid(index: Index, entry: Entry, root: Path) -> bool:
    """Whether a map without ``space-`` is really native, going by the images in ``root``.

    Hand-named maps often omit their space, and a transform would then move them a second time.
    """
    if entry.suffix == "bold" or not entry.path.exists():
        return True
    own = peek(entry.path)
    native: list[bool] = []
    resampled: list[bool] = []
    for suffix in ("boldref", "mask", "bold"):
        for other in index.companions(entry, suffix, IMAGES):
            if other.root == root and other.path.exists():
                grid = peek(other.path)
                match = same_grid(own.shape, own.affine, grid.shape, grid.affine)
                (resampled if other.get("space") else native).append(match)
    return any(native) or not (native or any(resampled))


def find_transform(index: Index, entry: Entry) -> Path | None:
    """fMRIPrep's transform from a native run to the T1w image."""
    for source in () if entry.get("space") else ("boldref", "scanner"):
        wanted: dict[str, str | None] = {"from": source, "to": "T1w"}
        if found := index.companions(entry, "xfm", [".txt"], **wanted):
            return found[0].path if _on_native_grid(index, entry, found[0].root) else None
    return None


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


def in_one_space(index: Index, entries: list[Entry], wanted: str | None) -> list[Entry]:
    """The runs in the chosen space, or in the best one that has them all."""
    spaces: dict[tuple[str, str], list[Entry]] = {}
    for entry in entries:
        space = entry.get("space")
        grid = entry.get("res") if is_template(space) else None
        spaces.setdefault((space or "native", grid or ""), []).append(entry)
    names = {key: key[0] + (f":res-{key[1]}" if key[1] else "") for key in spaces}
    if wanted:
        spaces = {key: runs for key, runs in spaces.items() if wanted in (key[0], names[key])}
        if not spaces:
            raise NothingMatchedError(
                f"{entries[0].path.name} has no version in the space {wanted}; give --space as one "
                f"of {', '.join(names.values())}."
            )

    def rank(key: tuple[str, str]) -> tuple[int, bool, int]:
        runs = spaces[key]
        recordings = {run.values(IDENTITY) for run in runs}
        if is_template(key[0]):
            quality = 3 if _keeps_voxels(index, runs) else 5
        elif key[0] != "native":
            quality = 1
        elif not all(find_transform(index, run) for run in runs):
            quality = 4
        else:  # Repeated runs share a grid only after resampling, and only then are averaged.
            repeated = len(recordings) > max(2, len({run.values(("ses", "acq")) for run in runs}))
            quality = 2 if repeated else 0
        return -len(recordings), not all(run.path.exists() for run in runs), quality

    ranks = {key: rank(key) for key in spaces}
    best = [key for key in spaces if ranks[key] == min(ranks.values())]
    if ranks[best[0]][2] == 5 and not wanted and entries[0].suffix == "bold":
        raise NothingMatchedError(
            f"{spaces[best[0]][0].path}: resampling to {names[best[0]]} has erased the runs' own "
            "voxel sizes; run fMRIPrep with --output-spaces T1w, or accept this with --space."
        )
    if len(best) > 1:
        raise ParameterError(
            f"{entries[0].path.name} exists in several spaces "
            f"({', '.join(names[key] for key in best)}); choose one with --space."
        )
    return spaces[best[0]]
