"""ITK's linear transforms, from text, MATLAB or HDF5 files."""

import io
import re
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..geometry.grids import LPS, Array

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
        numbers = (lines.get(key, "").split() for key in ("Parameters", "FixedParameters"))
        yield Part(block.split()[0], *(np.array(words, float) for words in numbers))


def parts_of_matlab(raw: bytes) -> Iterator[Part]:
    """The transform in a .mat file, as ANTs writes them."""
    from scipy.io import loadmat

    content = loadmat(io.BytesIO(raw))
    (kind,) = (key for key in content if "Transform" in key)
    yield Part(kind, content[kind].ravel().astype(float), content["fixed"].ravel().astype(float))


def parts_of_hdf5(raw: bytes) -> Iterator[Part]:
    """The transforms in an .h5 file."""
    import h5py

    with h5py.File(io.BytesIO(raw)) as file:
        for _, group in sorted(file["TransformGroup"].items(), key=lambda item: int(item[0])):
            # Older releases of ITK misspell these names.
            found = {key.removeprefix("Transform").removeprefix("Tranform"): key for key in group}
            numbers = (
                np.array(group[found[key]][:16] if key in found else [], float)
                for key in ("Parameters", "FixedParameters")
            )
            yield Part(np.ravel(group["TransformType"][()])[0].decode(), *numbers)


def _linear(kind: str, p: Array, fixed: Array) -> Array:
    from scipy.spatial.transform import Rotation

    if kind in _MATRICES:
        return p[:9].reshape(3, 3)
    if kind.endswith("Euler3D"):
        order = [2, 1, 0] if fixed[3:].any() else [2, 0, 1]
        return Rotation.from_euler("".join("XYZ"[k] for k in order), p[order]).as_matrix()
    if kind == "QuaternionRigid":
        return Rotation.from_quat(p[:4]).as_matrix()
    if kind in ("Translation", "Identity"):
        return np.eye(3)
    turn = Rotation.from_quat([*p[:3], np.sqrt(max(1 - p[:3] @ p[:3], 0))]).as_matrix()
    scales = np.diag(np.resize(p[6:9], 3) if len(p) > 6 else np.ones(3))
    skews = np.zeros((3, 3))
    if kind in ("ScaleVersor3D", "ScaleSkewVersor3D"):  # These two add their parts.
        skews[~np.eye(3, dtype=bool)] = p[9:] if len(p) > 9 else 0
        return turn + scales - np.eye(3) + skews
    skews[np.triu_indices(3, 1)] = p[9:] if len(p) > 9 else 0
    return turn @ scales @ (np.eye(3) + skews)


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
        match = re.fullmatch(r"(\w+?)(?:Transform)?_(?:double|float)_3_3", part.kind)
        if not match or match[1] not in _LAYOUTS:
            raise ValueError(f"it holds a {part.kind}, which is a warp or not in three dimensions")
        kind = match[1]
        p = part.parameters
        count, start = _LAYOUTS[kind]
        if len(p) != count:
            raise ValueError(f"its {part.kind} has {len(p)} parameters, not {count}")
        centre = p[start - 3 : start] if kind.startswith("Centered") else part.fixed[:3]
        centre, shift = (v if len(v) else np.zeros(3) for v in (centre, p[start : start + 3]))
        matrix = np.eye(4)
        matrix[:3, :3] = _linear(kind, p, part.fixed)
        matrix[:3, 3] = shift + centre - matrix[:3, :3] @ centre
        total = total @ matrix  # A composite applies its last part first.
    return LPS @ np.linalg.inv(total) @ LPS


def text_of(motion: Array) -> str:
    """The file of the transform whose `matrix_of` is ``motion``."""
    matrix = LPS @ np.linalg.inv(motion) @ LPS
    numbers = " ".join(f"{value:.12g}" for value in (*matrix[:3, :3].ravel(), *matrix[:3, 3]))
    return (
        "#Insight Transform File V1.0\n#Transform 0\nTransform: AffineTransform_double_3_3\n"
        f"Parameters: {numbers}\nFixedParameters: 0 0 0\n"
    )
