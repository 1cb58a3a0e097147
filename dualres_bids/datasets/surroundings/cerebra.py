"""The CerebrA atlas and its template, from the package or TemplateFlow (docs/method/names.md)."""

import csv
from collections.abc import Iterable
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ...clinical.freesurfer import LEFT_OF
from ...errors import DataError, MissingInputError
from ...geometry.grids import Volume, lookup, voxel_volume
from ...geometry.resampling import coarsened
from ...images.nifti import read_image
from ...images.spaces import SOME_TEMPLATE, is_mni
from .templates import Templates

#: The atlas's name, also in TemplateFlow.
NAME = "CerebrA"
#: The template that the atlas is drawn on.
TEMPLATE = "MNI152NLin2009cSym"
#: Where a build of the package puts the atlas.
_FOLDER = Path(__file__).parents[1] / "cerebra"
#: FreeSurfer counts the basal forebrain as ventral diencephalon, and the vermis as cerebellum.
_MERGED = {92: 60, 45: 47, 630: 47, 631: 47, 632: 47}
#: A map of an unnamed template is in MNI space if its brain has this Dice with the template's. Set
#: by judgement.
_LEAST_MNI_DICE = 0.88
#: The atlas is symmetric: the centres of a structure's two labels mirror each other this closely.
_MIRRORED_MM = 3.0


class _Files(NamedTuple):
    """The template's T1w image and brain mask, and the atlas's labels with their table."""

    head: Path
    brain: Path
    labels: Path
    table: Path


@cache
def _from_templateflow() -> _Files | None:
    """TemplateFlow's files, or ``None`` unless it can supply them all."""
    templates = Templates(TEMPLATE)
    image = partial(templates.file, extension=".nii.gz", resolution="1")
    table = partial(templates.file, extension=".tsv", suffix="dseg")
    head = image(suffix="T1w", desc=None)
    brain = image(suffix="mask", desc="brain")
    labels = image(suffix="dseg", atlas=NAME)
    names = table(atlas=NAME) or table(atlas="CerebA")  # TemplateFlow misspells the table's name.
    return _Files(head, brain, labels, names) if head and brain and labels and names else None


def _unusable(path: Path, cause: str) -> MissingInputError:
    return MissingInputError.at(
        path, f"the atlas's file {path.name} {cause}; install dualres-bids again, with its atlas."
    )


def _files() -> _Files:
    """The package's own files; or else TemplateFlow's, and never some of each."""
    names = "T1w.nii.gz", "mask.nii.gz", "labels.nii.gz", "labels.csv"
    bundled = _Files(*(_FOLDER / name for name in names))
    if all(map(Path.exists, bundled)):
        return bundled
    if fetched := _from_templateflow():
        return fetched
    raise MissingInputError.at(
        _FOLDER,
        f"dualres-bids was built without its atlas, and TemplateFlow could not supply {TEMPLATE}; "
        "run it once with a network, set TEMPLATEFLOW_HOME to a cache that has that template, or "
        "give --no-names.",
    )


def _read(path: Path) -> Volume:
    try:
        return read_image(path).volume
    except DataError:  # As a download that was killed leaves it.
        raise _unusable(path, "is damaged") from None


def _structures(table: Path) -> dict[int, tuple[int, int]]:
    """Each structure's left and right label, by FreeSurfer's number of the right one."""
    lines = table.read_text("utf-8").splitlines()
    if table.suffix == ".csv":  # MNI's own table has a row for each structure.
        return {
            int(row["Mindboggle ID"]): (int(row["LH Labels"]), int(row["RH Label"]))
            for row in csv.DictReader(lines)
        }
    labels = {
        (int(row["mindboggle mapping"]), row["hemi"]): int(row["label"])
        for row in csv.DictReader(lines, delimiter="\t")
    }
    return {number: (labels[number, "L"], labels[number, "R"]) for number, _ in labels}


def _is_mirrored(atlas: Volume, pairs: Iterable[tuple[int, int]]) -> bool:
    """Whether each left label lies on the left, and is the mirror image of its right one."""
    labels = np.rint(atlas.values).astype(int)
    points = atlas.points
    left, right = np.array(list(pairs)).T
    if set(np.unique(labels)) != {*left, *right}:
        return False
    sums = np.array([np.bincount(labels, axis) for axis in points.T]).T
    centres = sums / np.maximum(np.bincount(labels), 1)[:, None]
    apart = np.linalg.norm(centres[left] * [-1, 1, 1] - centres[right], axis=1)
    return bool((centres[left, 0] < centres[right, 0]).all() and apart.max() < _MIRRORED_MM)


def _numbered(files: _Files) -> Volume:
    """The atlas in FreeSurfer's numbers. One from outside the package is checked first."""
    atlas = _read(files.labels).cropped(8)
    try:
        structures = _structures(files.table)
    except (KeyError, ValueError):
        raise _unusable(files.table, "has other columns than were expected") from None
    if files.labels.parent != _FOLDER and not _is_mirrored(atlas, structures.values()):
        raise _unusable(files.labels, "is not numbered as its table says")
    numbers = np.zeros(round(atlas.data.max()) + 1, np.int16)
    for number, labels in structures.items():
        right = _MERGED.get(number, number)
        numbers[list(labels)] = LEFT_OF[right], right
    return replace(atlas, data=numbers[np.rint(atlas.data).astype(np.uint8)])


@cache
def read_template() -> Volume:
    """The template's head in voxels of 2 mm, whose mask is the brain."""
    files = _files()
    head = coarsened(_read(files.head), 2.0)
    brain = coarsened(_read(files.brain), 2.0)
    return replace(head, mask=brain.data > 0.5).cropped(5)


def read_head() -> Volume:
    """The template's head in voxels of 1 mm, whose mask is the brain."""
    files = _files()
    return replace(_read(files.head), mask=_read(files.brain).data > 0.5)


@cache
def read_atlas() -> Volume:
    """The atlas in voxels of 1 mm, in FreeSurfer's numbers."""
    return _numbered(_files())


def lies_on_atlas(space: str | None, data: Volume) -> bool:
    """Whether a map is in MNI space, by its label or else by its header and its outline.

    The MNI templates differ by a few millimetres, which is less than brains do.
    """
    if space != SOME_TEMPLATE:
        return is_mni(space)
    template = read_template()
    shared = lookup(template.mask, template.affine, data.points).sum() * voxel_volume(data.affine)
    volumes = (volume.mask.sum() * voxel_volume(volume.affine) for volume in (template, data))
    return bool(2 * shared / sum(volumes) >= _LEAST_MNI_DICE)
