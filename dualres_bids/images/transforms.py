"""ITK and FLIRT transforms as matrices from the moving image's millimetres to the reference's."""

import io
import re

import numpy as np

from ..errors import DataError
from ..files import PathLike, require_file
from ..geometry.grids import Array
from ..text import read_text
from .headers import Geometry

#: Registration with nine parameters rescales a little; anything more is another kind of transform.
MAX_SCALING = 0.1


def read_transform(path: PathLike, moving: Geometry, reference: Geometry | None) -> Array:
    """Read the transform that resamples ``moving`` onto ``reference``.

    The result (4, 4) maps points of ``moving`` to points of ``reference``, in RAS millimetres.
    An ITK file holds the opposite map, in LPS. A FLIRT matrix needs both geometries.
    """
    raw = require_file(path).read_bytes()
    if raw.startswith(b"\x89HDF"):
        raise DataError(f"{path}: this HDF5 transform may hold a warp; give a rigid .txt or .mat.")
    try:
        if re.search(rb"Transform\w*_(double|float)_3_3\0", raw[:100]):
            matrix = _itk(raw)
        elif "Insight Transform File" in (text := read_text(path)):
            matrix = _itk(text)
        elif reference is None:
            raise DataError(f"{path}: a FLIRT matrix needs its reference image; give --anat.")
        else:
            flirt = np.loadtxt(io.StringIO(text)).reshape(4, 4)
            matrix = np.linalg.inv(_to_fsl(reference)) @ flirt @ _to_fsl(moving)
        scales = np.linalg.svd(matrix[:3, :3], compute_uv=False)
    except DataError:
        raise
    except (ValueError, OSError, LookupError, TypeError, NotImplementedError):
        raise DataError(
            f"{path}: not one affine ITK transform or a 4 x 4 FLIRT matrix; export it as either "
            "(ANTs' ConvertTransformFile --convertToAffineType does so)."
        ) from None
    rigid = np.abs(scales - 1).max() <= MAX_SCALING and np.linalg.det(matrix) > 0
    if not (rigid and np.isfinite(matrix).all() and np.allclose(matrix[3], [0, 0, 0, 1])):
        raise DataError(
            f"{path}: the transform rescales or mirrors the image, so it is not a rigid one for "
            "these images; register with six degrees of freedom."
        )
    return matrix


def _itk(content: bytes | str) -> Array:
    from nitransforms.io.itk import ITKLinearTransform

    if isinstance(content, bytes):
        transform = ITKLinearTransform.from_binary(io.BytesIO(content))
    else:
        kinds = re.findall(r"^Transform:\s*(\w+?)_", content, re.MULTILINE)
        if kinds not in (["AffineTransform"], ["MatrixOffsetTransformBase"]):
            raise ValueError(kinds)
        transform = ITKLinearTransform.from_string(content)
    return np.linalg.inv(transform.to_ras())


def _to_fsl(geometry: Geometry) -> Array:
    """From millimetres to FSL's scaled voxels, whose first axis flips in right-handed files."""
    scaled = np.diag([*geometry.zooms, 1.0])
    if np.linalg.det(geometry.forms.get("sform", geometry.affine)) > 0:
        scaled[0] = -geometry.zooms[0], 0, 0, (geometry.shape[0] - 1) * geometry.zooms[0]
    return scaled @ np.linalg.inv(geometry.affine)
