"""Check the keywords of a Python call, and convert them to the values that commands take.

Commands read files, so an image in memory is written to one.
"""

import difflib
import os
import tempfile
from collections.abc import Collection, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
from nibabel.filebasedimages import ImageFileError
from nibabel.spatialimages import SpatialImage

from ..errors import DataError, ParameterError
from ..files import PathLike, writing
from ..images.statistics import IS_Z
from ..options.commands import FitOptions
from ..options.stages import ResourceOptions

ImageLike = SpatialImage | PathLike

#: The keywords that take one image or file.
_FILES = ("highres", "hmask", "htransform", "href", "hnoise", "omask", "anat")
#: The keywords that take several.
_LISTS_OF_FILES = ("stdres", "smask", "stransform", "sref", "snoise", "other_anat")
#: The keywords that take one image, or the word none, which removes the one that a fit had.
_MASKS = ("lesion_mask", "laterality_mask", "parcellation")
#: The types of the plain keywords that no class of options declares.
_UNDECLARED_TYPES = {"leave_out": bool, "title": str, "space": str, "function": str}
#: The types that are checked here, as a message calls them.
_TYPE_WORDS = {bool: "True or False", int: "a whole number", str: "text"}


def _voxel_values(image: SpatialImage) -> np.ndarray:
    """Return an image's voxels, with any change that the caller made to ``get_fdata()``."""
    return image.get_fdata(caching="unchanged")


def _is_as_on_disk(image: SpatialImage, path: Path) -> bool:
    """Whether the file at ``path`` has the image's header, affine and voxels."""
    with suppress(OSError, EOFError, ImageFileError):
        stored: Any = nib.load(path)
        if stored.header == image.header and np.array_equal(stored.affine, image.affine):
            return np.array_equal(_voxel_values(stored), _voxel_values(image), equal_nan=True)
    return False


def _file_of(image: SpatialImage, keyword: str, folder: Path) -> Path:
    """Return the file that an image was loaded from, or a copy in ``folder`` if it has changed.

    A copy keeps the original's name, which may tell its space or its statistic.
    """
    filename = image.get_filename()
    source = Path(filename).absolute() if filename else None
    if source and _is_as_on_disk(image, source):
        return source
    if image.affine is None:
        raise DataError(f"The image given as {keyword} has no affine; give it that of its scan.")
    stem = Path(source.name.removesuffix(".gz")).stem if source else keyword
    copy = nib.Nifti1Image(_voxel_values(image), image.affine, image.header)
    copy.set_data_dtype(np.float64)  # An integer type would round values that the caller put in.
    with writing(folder):
        path = Path(tempfile.mkdtemp(dir=folder), f"{stem}.nii")
        copy.to_filename(path)
    return path


def _path_of(value: object, keyword: str, folder: Path) -> Path | None:
    if value is None:
        return None
    if isinstance(value, SpatialImage):
        return _file_of(value, keyword, folder)
    if isinstance(value, str | os.PathLike):
        return Path(value).expanduser().absolute()
    raise TypeError(f"{keyword} is a {type(value).__name__}; give a nibabel image or a path.")


def _as_list(value: object) -> list[Any]:
    """Return a list of the values in a list or tuple, of one value, or of none for ``None``."""
    if value is None:
        return []
    return list(value) if isinstance(value, list | tuple) else [value]


def _dof(value: object) -> float | None:
    """Return a map's degrees of freedom. The word none says that it is a z map."""
    if value is None:
        return None
    if value == "none":
        return IS_Z
    if isinstance(value, int | float | np.number) and value > 0:
        return float(value)
    raise ParameterError(f'dof is {value!r}; give a number above 0, or "none" for a z map.')


def _checked(keyword: str, value: object) -> object:
    """Refuse a value of the wrong type, as a parser would. The options check their own ranges."""
    option = (FitOptions.declared() | ResourceOptions.declared()).get(keyword)
    kind = option.kind if option else _UNDECLARED_TYPES.get(keyword)
    if kind in _TYPE_WORDS and type(value) is not kind:
        raise ParameterError(f"{keyword} is {value!r}; give {_TYPE_WORDS[kind]}.")
    return value


def _converted(keyword: str, value: Any, folder: Path) -> object:
    if keyword in _MASKS and isinstance(value, str) and value == "none":
        return value
    if keyword in (*_FILES, *_MASKS):
        return _path_of(value, keyword, folder)
    if keyword in _LISTS_OF_FILES:
        items = _as_list(value)
        if len(items) == 1:
            return [_path_of(items[0], keyword, folder)]
        return [_path_of(item, f"{keyword}{k}", folder) for k, item in enumerate(items, start=1)]
    if keyword == "dof":
        return list(map(_dof, _as_list(value)))
    if keyword == "contrast":
        return str(value)
    return _checked(keyword, value.item() if isinstance(value, np.generic) else value)


def command_values(
    function: str, keywords: Mapping[str, Any], known: Collection[str], folder: Path
) -> dict[str, Any]:
    """Return the checked and converted ``keywords`` of a call of ``function``.

    A keyword that is not ``known`` raises `TypeError`, and one that is ``None`` is left out. Images
    that need a file get one in ``folder``.
    """
    for keyword in keywords:
        if keyword not in known:
            similar = difflib.get_close_matches(keyword, known, n=1)
            hint = f"; did you mean {similar[0]!r}?" if similar else ""
            raise TypeError(f"{function}() got an unexpected keyword argument {keyword!r}{hint}")
    given = ((keyword, value) for keyword, value in keywords.items() if value is not None)
    return {keyword: _converted(keyword, value, folder) for keyword, value in given}
