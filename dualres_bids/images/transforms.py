"""Transform files as matrices from the moving image's millimetres to the reference's."""

import io
import re

import numpy as np

from ..errors import DataError, raise_if_passing
from ..files import PathLike, require_file
from ..geometry.grids import Array
from ..options.stages import PrepareOptions
from ..text import read_text
from . import itk
from .headers import Geometry
from .lta import is_lta, read_lta

#: A transform counts as rigid if it changes no length by more than this share. Registration with
#: nine parameters rescales a little, and anything more is another kind of transform.
_MAX_SCALING = 0.1


def _is_rigid(matrix: Array) -> bool:
    """Whether a matrix (4, 4) is affine, does not mirror, and hardly rescales."""
    if not (np.isfinite(matrix).all() and np.allclose(matrix[3], [0, 0, 0, 1], atol=1e-5)):
        return False
    scales = np.linalg.svd(matrix[:3, :3], compute_uv=False)
    return bool(np.abs(scales - 1).max() <= _MAX_SCALING and np.linalg.det(matrix) > 0)


def _to_fsl(geometry: Geometry) -> Array:
    """The matrix (4, 4) from RAS millimetres to FSL's scaled voxel coordinates.

    FSL flips the first axis of a file whose affine has a positive determinant.
    """
    scaled = np.diag([*geometry.zooms, 1.0])
    if np.linalg.det(geometry.forms.get("sform", geometry.affine)) > 0:
        scaled[0] = -geometry.zooms[0], 0, 0, (geometry.shape[0] - 1) * geometry.zooms[0]
    return scaled @ np.linalg.inv(geometry.affine)


def bare_matrix(text: str) -> Array:
    """The 4 x 4 numbers of a text. A `ValueError` says what else the text is."""
    if re.search(r"^round\s*$", text, re.MULTILINE):
        raise ValueError("it is a register.dat, which FreeSurfer's lta_convert turns into an LTA")
    words = re.sub(r"#.*", "", text).split()
    if any("," in word.strip(",") for word in words) and len(words) == 16:
        raise ValueError("its numbers have decimal commas")
    words = " ".join(words).replace(",", " ").replace(";", " ").split()
    if len(words) == 12:
        raise ValueError("it has 12 numbers, as AFNI's matrices do, which 3dAllineate can apply")
    try:
        return np.loadtxt(io.StringIO(" ".join(words or "?"))).reshape(4, 4)
    except ValueError:
        raise ValueError("it is of no known kind") from None


def _readings_of_matrix(
    path: PathLike, matrix: Array, moving: Geometry, reference: Geometry | None, form: str
) -> dict[str, Array]:
    """The motions (4, 4) that a bare ``matrix`` may stand for, by format, FLIRT's first."""
    readings = {}
    if reference:
        readings["flirt"] = np.linalg.inv(_to_fsl(reference)) @ matrix @ _to_fsl(moving)
    elif form in ("auto", "flirt"):
        raise DataError.at(
            path,
            "a FLIRT matrix needs its reference image; give --anat, or say with "
            "--transform-format that it is a world matrix.",
        )
    readings["world"] = np.linalg.inv(matrix)
    readings["world-forward"] = matrix
    return readings if form == "auto" else {form: readings[form]}


def _readings(
    path: PathLike, moving: Geometry, reference: Geometry | None, form: str
) -> dict[str, Array]:
    """The motions (4, 4) that a file may stand for, by format. Its content tells its kind."""
    raw = require_file(path).read_bytes()
    if raw.startswith(b"\x89HDF"):
        return {"ITK": itk.matrix_of(list(itk.parts_of_hdf5(raw)))}
    if re.search(rb"Transform\w*_(double|float)_\d_\d\0", raw[:100]):
        return {"ITK": itk.matrix_of(list(itk.parts_of_matlab(raw)))}
    if raw.startswith((b"MATLAB", b"\x1f\x8b")) or b"n+1\0" in raw[:348]:
        raise ValueError("it is an image or one of SPM's MATLAB files")
    text = read_text(path)
    if "Insight Transform File" in text:
        return {"ITK": itk.matrix_of(list(itk.parts_of_text(text)))}
    if is_lta(text):
        return {"LTA": read_lta(text, moving, reference)}
    matrix = bare_matrix(text)
    return _readings_of_matrix(path, matrix, moving, reference, form) if _is_rigid(matrix) else {}


def read_transform(
    path: PathLike,
    moving: Geometry,
    reference: Geometry | None,
    form: str = PrepareOptions.transform_format,
) -> dict[str, Array]:
    """The ways to read the transform that registers ``moving`` to ``reference``, by format.

    Each (4, 4) maps points of ``moving`` to points of ``reference``, in RAS millimetres. ITK and
    LTA files have one. A bare matrix has several, FLIRT's first, unless ``form`` names one.
    """
    try:
        readings = _readings(path, moving, reference, form)
    except DataError:
        raise
    except (ValueError, OSError, LookupError, TypeError) as error:
        raise_if_passing(error, path)
        cause = str(error) if type(error) is ValueError else "it is damaged"
        raise DataError.at(
            path,
            f"no linear transform could be read, since {cause}; give a rigid one as an ITK file, "
            "an LTA or a 4 x 4 matrix, or give maps that are registered already.",
        ) from None
    if rigid := {name: matrix for name, matrix in readings.items() if _is_rigid(matrix)}:
        return rigid
    raise DataError.at(
        path,
        "the transform rescales or mirrors the image, so it is not a rigid one for these images; "
        "register with six degrees of freedom.",
    )
