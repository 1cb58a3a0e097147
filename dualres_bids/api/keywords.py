"""A caller's keywords as the commands take them: images become files, and names paths."""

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

#: The keywords that take one image or file, and those that take several.
_FILES = ("highres", "hmask", "htransform", "href", "hnoise", "omask", "anat")
_LISTS_OF_FILES = ("stdres", "smask", "stransform", "sref", "snoise", "other_anat")
#: These also take the word none, which removes what a fit had.
_MASKS = ("lesion_mask", "laterality_mask", "parcellation")


def _values_of(image: SpatialImage) -> np.ndarray:
    """What the caller sees in an image, with any change to the array of ``get_fdata``."""
    return image.get_fdata(caching="unchanged")


def _is_as_on_disk(image: SpatialImage, path: Path) -> bool:
    with suppress(OSError, EOFError, ImageFileError):
        stored: Any = nib.load(path)
        if stored.header == image.header and np.array_equal(stored.affine, image.affine):
            return np.array_equal(_values_of(stored), _values_of(image), equal_nan=True)
    return False


def _file_of(image: SpatialImage, keyword: str, folder: Path) -> Path:
    """The image's own file, unless it has been changed since. Else it is written in ``folder``.

    A copy keeps its name, which may tell its space or its statistic.
    """
    source = Path(name).absolute() if (name := image.get_filename()) else None
    if source and _is_as_on_disk(image, source):
        return source
    if image.affine is None:
        raise DataError(f"The image given as {keyword} has no affine; give it that of its scan.")
    stem = Path(source.name.removesuffix(".gz")).stem if source else keyword
    copy = nib.Nifti1Image(_values_of(image), image.affine, image.header)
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


def as_list(value: object) -> list[Any]:
    """One value, several or none."""
    if value is None:
        return []
    return list(value) if isinstance(value, list | tuple) else [value]


def _dof(value: object) -> float | None:
    if value is None or value == "none":
        return IS_Z if value else None
    if isinstance(value, int | float | np.number) and value > 0:
        return float(value)
    raise ParameterError(f'dof is {value!r}; give a number above 0, or "none" for a z map.')


def _checked(keyword: str, value: object) -> object:
    """Refuse a value of the wrong type, as a parser would. The options check their own ranges."""
    option = (FitOptions.declared() | ResourceOptions.declared()).get(keyword)
    kind = (
        option.kind
        if option
        else {"leave_out": bool, "title": str, "space": str, "function": str}.get(keyword)
    )
    words = {bool: "True or False", int: "a whole number", str: "text"}
    if kind in words and type(value) is not kind:
        raise ParameterError(f"{keyword} is {value!r}; give {words[kind]}.")
    return value


def _converted(keyword: str, value: Any, folder: Path) -> object:
    if keyword in _MASKS and isinstance(value, str) and value == "none":
        return value
    if keyword in (*_FILES, *_MASKS):
        return _path_of(value, keyword, folder)
    if keyword in _LISTS_OF_FILES:
        items = as_list(value)
        names = [f"{keyword}{k + 1}" for k in range(len(items))] if items[1:] else [keyword]
        return [_path_of(item, name, folder) for item, name in zip(items, names, strict=False)]
    if keyword == "dof":
        return list(map(_dof, as_list(value)))
    if keyword == "contrast":
        return str(value)
    return _checked(keyword, value.item() if isinstance(value, np.generic) else value)


def values_of(
    function: str, keywords: Mapping[str, Any], known: Collection[str], folder: Path
) -> dict[str, Any]:
    """The ``keywords`` of a call of ``function``. Images that need a file get one in ``folder``."""
    for keyword in keywords:
        if keyword not in known:
            alike = difflib.get_close_matches(keyword, known, n=1)
            hint = f"; did you mean {alike[0]!r}?" if alike else ""
            raise TypeError(f"{function}() got an unexpected keyword argument {keyword!r}{hint}")
    given = ((keyword, value) for keyword, value in keywords.items() if value is not None)
    return {keyword: _converted(keyword, value, folder) for keyword, value in given}
