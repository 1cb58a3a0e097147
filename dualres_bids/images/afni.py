"""AFNI's datasets: the HEAD and BRIK pair, and what its attributes say of each sub-brick."""

import html
import math
import re
from collections.abc import Mapping
from pathlib import Path

import numpy as np
from nibabel import Nifti1Header
from nibabel.brikhead import parse_AFNI_header

from ..files import PathLike, require_file
from ..geometry.grids import LPS
from .stored import Brick, Stored, StoredVolume, check_claims, header_for

Attributes = Mapping[str, object]

_EXTENSION_CODE = 4
_TYPES = {0: "u1", 1: "i2", 2: "i4", 3: "f4", 4: "f8", 5: "c8", 6: "V3"}
#: AFNI shares its codes of statistics with NIfTI's intents, and has a symbol for each.
STATISTICS = {2: "correlation", 3: "t", 4: "F", 5: "z", 6: "chi-squared"}
_SYMBOLS = {"Correl": 2, "Ttest": 3, "Ftest": 4, "Zscore": 5, "Chisq": 6}
_BRIKS = (".BRIK", ".BRIK.gz", ".BRIK.bz2")


def pair_of(path: Path) -> tuple[Path, Path] | None:
    """The HEAD and BRIK files, if ``path`` is either or their common start, as in stats+orig."""
    match = re.fullmatch(
        r"(.+?)(\.HEAD|\.BRIK(?:\.gz|\.bz2)?|(?<=\+orig|\+acpc|\+tlrc)\.?)", path.name
    )
    if not match:
        return None
    briks = [path.with_name(match[1] + ending) for ending in _BRIKS]
    present = (each for each in (path, *briks) if each in briks and each.exists())
    return path.with_name(match[1] + ".HEAD"), next(present, briks[0])


def _numbers(attributes: Attributes, name: str) -> list[float]:
    value = attributes.get(name, [])
    return np.array(value.split() if isinstance(value, str) else value, float).ravel().tolist()


def _bricks(attributes: Attributes) -> list[Brick]:
    found: dict[int, tuple[int, list[float]]] = {}
    numbers = _numbers(attributes, "BRICK_STATAUX")
    while len(numbers) >= 3:  # Each is an index, a code, a count, and that many parameters.
        index, code, count = map(int, numbers[:3])
        found[index] = (code, numbers[3 : 3 + count])
        numbers = numbers[3 + max(count, 0) :]
    symbols = str(attributes.get("BRICK_STATSYM", "")).split(";")
    for index, symbol in enumerate(symbols):
        if (match := re.fullmatch(r"(\w+)\((.*)\)", symbol.strip())) and match[1] in _SYMBOLS:
            found[index] = _SYMBOLS[match[1]], [float(x) for x in match[2].split(",") if x.strip()]
    labels = [name for name in str(attributes.get("BRICK_LABS", "")).split("~") if name]
    rank = _numbers(attributes, "DATASET_RANK")
    bricks = []
    listed = len(symbols) if found else 0
    for index in range(int(rank[1]) if rank else len(labels) or listed):
        code, parameters = found.get(index, (0, []))
        dof = parameters[0] if code == 3 and parameters and parameters[0] > 0 else None
        label = labels[index] if index < len(labels) else f"#{index}"
        bricks.append(Brick(label, STATISTICS.get(code), dof))
    return bricks


def bricks_in(header: Nifti1Header) -> list[Brick]:
    """The sub-bricks that AFNI's extension of a NIfTI header describes."""
    attributes = {}
    for extension in header.extensions:
        if extension.get_code() == _EXTENSION_CODE:
            text = bytes(extension.get_content()).decode("utf-8", "replace")
            for name, body in re.findall(
                r'atr_name="(\w+)"[^>]*>(.*?)</AFNI_atr>', text, re.DOTALL
            ):
                pieces = re.findall(r'"([^"]*)"', body)  # A long string is cut into several.
                attributes[name] = html.unescape("".join(pieces)) if pieces else body
    return _bricks(attributes)


def open_pair(path: PathLike, head: Path, brik: Path) -> Stored:
    """Open a HEAD and BRIK pair. Each sub-brick may have a type and a scale of its own."""
    with require_file(head).open(encoding="utf-8", errors="replace") as stream:
        attributes = parse_AFNI_header(stream)
    grid = attributes["DATASET_DIMENSIONS"][:3]
    count = attributes["DATASET_RANK"][1]
    order = {"LSB_FIRST": "<", "MSB_FIRST": ">"}.get(attributes.get("BYTEORDER_STRING"), "=")
    types = [np.dtype(order + _TYPES[int(code)]) for code in _numbers(attributes, "BRICK_TYPES")]
    for dtype in set(types):
        check_claims(path, [*grid, count], dtype)
    scales = _numbers(attributes, "BRICK_FLOAT_FACS") or [0.0] * count
    blocks = []
    offset = 0
    for k in range(count):
        blocks.append(StoredVolume(offset, types[k], scales[k] or 1.0))
        offset += math.prod(grid) * types[k].itemsize
    affine = np.eye(4)
    if oblique := _numbers(attributes, "IJK_TO_DICOM_REAL"):
        affine[:3] = np.reshape(oblique, (3, 4))
    else:
        axes = np.array(attributes["ORIENT_SPECIFIC"]) // 2
        affine[:3, :3] = 0
        affine[axes, range(3)] = attributes["DELTA"]
        affine[axes, 3] = attributes["ORIGIN"]
    in_template = attributes["SCENE_DATA"][0] == 2  # The view +tlrc.
    header = header_for(grid, LPS @ affine, 3 if in_template else 1)
    return Stored(path, header, require_file(brik), blocks, _bricks(attributes))


def contrast_name(label: str) -> str:
    """A sub-brick's label, cut down to the name of its contrast.

    >>> contrast_name("V-A_GLT#0_Tstat"), contrast_name("tap#1_Tstat")
    ('V-A', 'tap#1')
    """
    return re.sub(r"(_GLT)?(#0)?(_Tstat|_Zscr)?$", "", label)


def contrasts_in(image: Stored) -> dict[int, str]:
    """A bucket's t and z sub-bricks by index. One that no model labelled goes by its index."""
    bricks = image.bricks if len(image.bricks) == len(image.blocks) else ()
    labelled = len(bricks) > 1 or any("#" in brick.label for brick in bricks)
    return {
        index: (labelled and contrast_name(brick.label)) or str(index)
        for index, brick in enumerate(bricks)
        if brick.statistic in ("t", "z")
    }
