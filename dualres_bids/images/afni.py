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
from ..geometry.grids import LPS, Array
from .stored import (
    XFORM_SCANNER,
    XFORM_TALAIRACH,
    Brick,
    OpenedImage,
    StoredVolume,
    check_size_and_type,
    header_for,
)

Attributes = Mapping[str, object]

#: The code of AFNI's extension of a NIfTI header.
_EXTENSION_CODE = 4
#: The NumPy type of each value of the attribute BRICK_TYPES.
_DTYPES = {0: "u1", 1: "i2", 2: "i4", 3: "f4", 4: "f8", 5: "c8", 6: "V3"}
#: The statistics by AFNI's codes, which are also NIfTI's intent codes.
STATISTICS = {2: "correlation", 3: "t", 4: "F", 5: "z", 6: "chi-squared"}
#: The code of each symbol of the attribute BRICK_STATSYM.
_SYMBOLS = {"Correl": 2, "Ttest": 3, "Ftest": 4, "Zscore": 5, "Chisq": 6}
#: The endings of a data file, in the order in which they are tried.
_BRIK_ENDINGS = (".BRIK", ".BRIK.gz", ".BRIK.bz2")
#: The first value of the attribute SCENE_DATA in the view +tlrc.
_TLRC_VIEW = 2


def pair_of(path: Path) -> tuple[Path, Path] | None:
    """The HEAD and BRIK files, if ``path`` is either or their common start, as in stats+orig."""
    match = re.fullmatch(
        r"(.+?)(\.HEAD|\.BRIK(?:\.gz|\.bz2)?|(?<=\+orig|\+acpc|\+tlrc)\.?)", path.name
    )
    if not match:
        return None
    head = path.with_name(match[1] + ".HEAD")
    briks = [path.with_name(match[1] + ending) for ending in _BRIK_ENDINGS]
    candidates = [path, *briks] if path in briks else briks
    return head, next((brik for brik in candidates if brik.exists()), briks[0])


def _numbers(attributes: Attributes, name: str) -> list[float]:
    """The numbers in an attribute, which may be text. One that is absent has none."""
    value = attributes.get(name, [])
    return np.array(value.split() if isinstance(value, str) else value, float).ravel().tolist()


def _statistics(attributes: Attributes, symbols: list[str]) -> dict[int, tuple[int, list[float]]]:
    """The code and the parameters of each sub-brick that is a statistic, by its index.

    The ``symbols`` of BRICK_STATSYM, such as ``Ttest(120)``, override BRICK_STATAUX.
    """
    statistics = {}
    numbers = _numbers(attributes, "BRICK_STATAUX")
    while len(numbers) >= 3:  # Each is an index, a code, a count, and that many parameters.
        index, code, count = map(int, numbers[:3])
        statistics[index] = code, numbers[3 : 3 + count]
        numbers = numbers[3 + max(count, 0) :]
    for index, symbol in enumerate(symbols):
        match = re.fullmatch(r"(\w+)\((.*)\)", symbol.strip())
        if match and match[1] in _SYMBOLS:
            parameters = [float(word) for word in match[2].split(",") if word.strip()]
            statistics[index] = _SYMBOLS[match[1]], parameters
    return statistics


def _bricks(attributes: Attributes) -> list[Brick]:
    """The label, statistic and degrees of freedom of each sub-brick."""
    symbols = str(attributes.get("BRICK_STATSYM", "")).split(";")
    statistics = _statistics(attributes, symbols)
    labels = [name for name in str(attributes.get("BRICK_LABS", "")).split("~") if name]
    if rank := _numbers(attributes, "DATASET_RANK"):
        count = int(rank[1])
    elif labels:
        count = len(labels)
    else:
        count = len(symbols) if statistics else 0
    bricks = []
    for index in range(count):
        code, parameters = statistics.get(index, (0, []))
        statistic = STATISTICS.get(code)
        has_dof = statistic == "t" and parameters and parameters[0] > 0
        label = labels[index] if index < len(labels) else f"#{index}"
        bricks.append(Brick(label, statistic, parameters[0] if has_dof else None))
    return bricks


def bricks_in(header: Nifti1Header) -> list[Brick]:
    """The sub-bricks that AFNI's extension of a NIfTI header describes."""
    attributes = {}
    for extension in header.extensions:
        if extension.get_code() != _EXTENSION_CODE:
            continue
        text = bytes(extension.get_content()).decode("utf-8", "replace")
        for name, body in re.findall(r'atr_name="(\w+)"[^>]*>(.*?)</AFNI_atr>', text, re.DOTALL):
            pieces = re.findall(r'"([^"]*)"', body)  # A long string is cut into several.
            attributes[name] = html.unescape("".join(pieces)) if pieces else body
    return _bricks(attributes)


def _affine(attributes: Attributes) -> Array:
    """The affine (4, 4) from voxels to RAS mm: the oblique one if there is one."""
    to_lps = np.eye(4)
    if oblique := _numbers(attributes, "IJK_TO_DICOM_REAL"):
        to_lps[:3] = np.reshape(oblique, (3, 4))
    else:
        world_axes = np.array(attributes["ORIENT_SPECIFIC"]) // 2
        to_lps[:3, :3] = 0
        to_lps[world_axes, range(3)] = np.asarray(attributes["DELTA"])
        to_lps[world_axes, 3] = np.asarray(attributes["ORIGIN"])
    return LPS @ to_lps


def open_pair(path: PathLike, head: Path, brik: Path) -> OpenedImage:
    """Open a HEAD and BRIK pair. Each sub-brick may have a type and a scale of its own."""
    with require_file(head).open(encoding="utf-8", errors="replace") as stream:
        attributes = parse_AFNI_header(stream)
    grid = attributes["DATASET_DIMENSIONS"][:3]
    count = attributes["DATASET_RANK"][1]
    order = {"LSB_FIRST": "<", "MSB_FIRST": ">"}.get(attributes.get("BYTEORDER_STRING"), "=")
    dtypes = [np.dtype(order + _DTYPES[int(code)]) for code in _numbers(attributes, "BRICK_TYPES")]
    for dtype in set(dtypes):
        check_size_and_type(path, [*grid, count], dtype)
    scales = _numbers(attributes, "BRICK_FLOAT_FACS") or [0.0] * count
    blocks = []
    offset = 0
    for k in range(count):
        blocks.append(StoredVolume(offset, dtypes[k], scales[k] or 1.0))
        offset += math.prod(grid) * dtypes[k].itemsize
    affine = _affine(attributes)
    in_template = attributes["SCENE_DATA"][0] == _TLRC_VIEW
    header = header_for(grid, affine, XFORM_TALAIRACH if in_template else XFORM_SCANNER)
    return OpenedImage(path, header, require_file(brik), blocks, _bricks(attributes))


def contrast_name(label: str) -> str:
    """A sub-brick's label, cut down to the name of its contrast.

    >>> contrast_name("V-A_GLT#0_Tstat"), contrast_name("tap#1_Tstat")
    ('V-A', 'tap#1')
    """
    return re.sub(r"(_GLT)?(#0)?(_Tstat|_Zscr)?$", "", label)


def contrasts_in(image: OpenedImage) -> dict[int, str]:
    """The name of the contrast in each t or z sub-brick of a bucket, by the sub-brick's index.

    One that no model labelled is named by its index.
    """
    bricks = image.bricks if len(image.bricks) == len(image.blocks) else ()
    is_labelled = len(bricks) > 1 or any("#" in brick.label for brick in bricks)
    contrasts = {}
    for index, brick in enumerate(bricks):
        if brick.statistic in ("t", "z"):
            name = contrast_name(brick.label) if is_labelled else ""
            contrasts[index] = name or str(index)
    return contrasts
