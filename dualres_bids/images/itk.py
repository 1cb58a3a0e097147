"""ITK's linear transforms, from text, MATLAB or HDF5 files.

An ITK transform takes a point x of the reference to the moving image, in LPS millimetres:

    T(x) = A (x - centre) + centre + translation.

Ours go the other way and are in RAS, so the matrix that we want is F T⁻¹ F, with F = `LPS`.
"""

import io
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from ..geometry.grids import LPS, Array

#: The types whose first nine parameters are the matrix A, row by row.
_MATRICES = (
    *("Affine", "MatrixOffsetTransformBase", "Rigid3D", "CenteredAffine", "ScalableAffine"),
    "FixedCenterOfRotationAffine",
)
#: For each type, how many parameters it has, and at which the translation starts.
_LAYOUTS = {
    **dict.fromkeys(_MATRICES, (12, 9)),
    "CenteredAffine": (15, 12),
    "Euler3D": (6, 3),
    "CenteredEuler3D": (9, 6),
    "Versor": (3, 3),
    "VersorRigid3D": (6, 3),
    "QuaternionRigid": (7, 4),
    "Similarity3D": (7, 3),
    "ScaleVersor3D": (9, 3),
    "ScaleSkewVersor3D": (15, 3),
    "ComposeScaleSkewVersor3D": (12, 3),
    "Translation": (3, 0),
    "Identity": (0, 0),
}


@dataclass(frozen=True)
class Part:
    """One transform of a file: ITK's name of its type, its parameters, and its fixed ones."""

    kind: str
    parameters: Array
    fixed: Array


def parts_of_text(text: str) -> Iterator[Part]:
    """The transforms in a .txt or .tfm file."""
    for block in re.split(r"^\s*Transform\s*:", text, flags=re.MULTILINE)[1:]:
        lines = dict(re.findall(r"^\s*(\w*Parameters)\s*:(.*)$", block, re.MULTILINE))
        kind = block.split()[0]
        parameters = np.array(lines.get("Parameters", "").split(), float)
        fixed = np.array(lines.get("FixedParameters", "").split(), float)
        yield Part(kind, parameters, fixed)


def parts_of_matlab(raw: bytes) -> Iterator[Part]:
    """The transform in a .mat file, as ANTs writes them."""
    from scipy.io import loadmat

    content = loadmat(io.BytesIO(raw))
    (kind,) = (key for key in content if "Transform" in key)
    yield Part(kind, content[kind].ravel().astype(float), content["fixed"].ravel().astype(float))


def _numbers_in(group: Mapping[str, Array], name: str) -> Array:
    """The first 16 numbers of an HDF5 group's member: more than any linear transform has.

    A warp has millions, which need not be read.
    """
    # Older releases of ITK misspell these names.
    keys = {key.removeprefix("Transform").removeprefix("Tranform"): key for key in group}
    return np.array(group[keys[name]][:16] if name in keys else [], float)


def parts_of_hdf5(raw: bytes) -> Iterator[Part]:
    """The transforms in an .h5 file."""
    import h5py

    with h5py.File(io.BytesIO(raw)) as file:
        for _, group in sorted(file["TransformGroup"].items(), key=lambda item: int(item[0])):
            kind = np.ravel(group["TransformType"][()])[0].decode()
            parameters = _numbers_in(group, "Parameters")
            yield Part(kind, parameters, _numbers_in(group, "FixedParameters"))


def _linear(kind: str, parameters: Array, fixed: Array) -> Array:
    """The matrix A (3, 3) of a transform of this ``kind``."""
    from scipy.spatial.transform import Rotation

    if kind in _MATRICES:
        return parameters[:9].reshape(3, 3)
    if kind.endswith("Euler3D"):
        order = [2, 1, 0] if fixed[3:].any() else [2, 0, 1]  # ITK's flag ComputeZYX.
        return Rotation.from_euler("".join("XYZ"[k] for k in order), parameters[order]).as_matrix()
    if kind == "QuaternionRigid":
        return Rotation.from_quat(parameters[:4]).as_matrix()
    if kind in ("Translation", "Identity"):
        return np.eye(3)
    # The rest start with a versor, the vector part of a unit quaternion. After the translation may
    # come one scale or three, and then skews.
    versor = parameters[:3]
    rotation = Rotation.from_quat([*versor, np.sqrt(max(1 - versor @ versor, 0))]).as_matrix()
    scales = np.diag(np.resize(parameters[6:9], 3) if len(parameters) > 6 else np.ones(3))
    skew_values = parameters[9:] if len(parameters) > 9 else 0
    skews = np.zeros((3, 3))
    if kind in ("ScaleVersor3D", "ScaleSkewVersor3D"):  # These two add their parts.
        skews[~np.eye(3, dtype=bool)] = skew_values
        return rotation + scales - np.eye(3) + skews
    skews[np.triu_indices(3, 1)] = skew_values
    return rotation @ scales @ (np.eye(3) + skews)


def _homogeneous(part: Part) -> Array:
    """One transform's T as a matrix (4, 4), in ITK's direction and in LPS."""
    match = re.fullmatch(r"(\w+?)(?:Transform)?_(?:double|float)_3_3", part.kind)
    if not match or match[1] not in _LAYOUTS:
        raise ValueError(f"it holds a {part.kind}, which is a warp or not in three dimensions")
    kind = match[1]
    parameters = part.parameters
    count, start = _LAYOUTS[kind]
    if len(parameters) != count:
        raise ValueError(f"its {part.kind} has {len(parameters)} parameters, not {count}")
    centre = parameters[start - 3 : start] if kind.startswith("Centered") else part.fixed[:3]
    if not len(centre):
        centre = np.zeros(3)
    translation = parameters[start : start + 3]
    if not len(translation):
        translation = np.zeros(3)
    matrix = np.eye(4)
    matrix[:3, :3] = _linear(kind, parameters, part.fixed)
    matrix[:3, 3] = translation + centre - matrix[:3, :3] @ centre
    return matrix


def matrix_of(parts: list[Part]) -> Array:
    """The map (4, 4) of the moving image's RAS millimetres to the reference's.

    A `ValueError` says what is wrong with the file.
    """
    if parts and parts[0].kind.startswith("Composite"):
        parts = parts[1:]
    elif len(parts) != 1:
        raise ValueError(f"it holds {len(parts)} transforms, not one")
    total = np.eye(4)
    for part in parts:
        total = total @ _homogeneous(part)  # A composite applies its last part first.
    return LPS @ np.linalg.inv(total) @ LPS


def text_of(motion: Array) -> str:
    """The text of the ITK file whose `matrix_of` is ``motion`` (4, 4)."""
    matrix = LPS @ np.linalg.inv(motion) @ LPS
    numbers = " ".join(f"{value:.12g}" for value in (*matrix[:3, :3].ravel(), *matrix[:3, 3]))
    return (
        "#Insight Transform File V1.0\n#Transform 0\nTransform: AffineTransform_double_3_3\n"
        f"Parameters: {numbers}\nFixedParameters: 0 0 0\n"
    )
