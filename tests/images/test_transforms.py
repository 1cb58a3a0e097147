"""Each format of transform, against a motion whose matrix is known."""

import h5py
import numpy as np
import pytest
import scipy.io
from nitransforms.io.lta import VolumeGeometry

from dualres_bids.errors import DataError
from dualres_bids.images.headers import peek
from dualres_bids.images.transforms import read_transform
from tests import synthetic as syn

LPS = np.diag([-1, -1, 1, 1])
CENTRE = [4.0, -9.0, 2.0]
SHIFT = [3.0, 5.0, -7.0]
RUN = syn.zmap((-3, 3, 3.3), degrees=(5, 0, 9))
ANAT = syn.anatomy()


def turn(axis, angle):
    i = (axis + 1) % 3
    j = (axis + 2) % 3
    matrix = np.eye(3)
    matrix[[i, i, j, j], [i, j, i, j]] = np.cos(angle), -np.sin(angle), np.sin(angle), np.cos(angle)
    return matrix


def motion_of(rotation, shift=SHIFT):
    """ITK takes a point p of the reference to R (p - c) + c + t."""
    matrix = np.eye(4)
    matrix[:3] = np.c_[rotation, np.add(CENTRE, shift) - rotation @ CENTRE]
    return LPS @ np.linalg.inv(matrix) @ LPS


X = turn(0, 0.1)
Y = turn(1, -0.2)
Z = turn(2, 0.3)
ANGLES = [0.1, -0.2, 0.3]
VERSOR = [0, np.sin(-0.1), 0]
TYPES = [
    ("Euler3D", [*ANGLES, *SHIFT], CENTRE, motion_of(Z @ X @ Y)),
    ("Euler3D", [*ANGLES, *SHIFT], [*CENTRE, 1], motion_of(Z @ Y @ X)),
    ("CenteredEuler3D", [*ANGLES, *CENTRE, *SHIFT], [0, 0, 0], motion_of(Z @ X @ Y)),
    ("Versor", VERSOR, CENTRE, motion_of(Y, [0, 0, 0])),
    ("VersorRigid3D", [*VERSOR, *SHIFT], CENTRE, motion_of(Y)),
    ("QuaternionRigid", [*VERSOR, np.cos(0.1), *SHIFT], CENTRE, motion_of(Y)),
    ("Similarity3D", [*VERSOR, *SHIFT, 1.02], CENTRE, motion_of(1.02 * Y)),
    ("ScaleSkewVersor3D", [*VERSOR, *SHIFT, 1, 1, 1, *[0] * 6], CENTRE, motion_of(Y)),
    ("ScaleVersor3D", [*VERSOR, *SHIFT, 1.02, 1, 1], CENTRE, motion_of(Y + np.diag([0.02, 0, 0]))),
    (
        "ComposeScaleSkewVersor3D",
        [*VERSOR, *SHIFT, 1.02, 1, 1, 0, 0, 0],
        CENTRE,
        motion_of(Y @ np.diag([1.02, 1, 1])),
    ),
    ("Affine", [*X.ravel(), *SHIFT], CENTRE, motion_of(X)),
    ("Rigid3D", [*X.ravel(), *SHIFT], CENTRE, motion_of(X)),
    ("CenteredAffine", [*X.ravel(), *CENTRE, *SHIFT], [], motion_of(X)),
    ("Translation", SHIFT, [], motion_of(np.eye(3))),
    ("Identity", [], [], np.eye(4)),
]


def write_text(path, parts):
    lines = ["#Insight Transform File V1.0"]
    for k, (kind, parameters, fixed) in enumerate(parts):
        lines += [f"#Transform {k}", f"Transform: {kind}Transform_float_3_3"]
        numbers = {"Parameters": parameters, "FixedParameters": fixed}
        if kind != "Composite":
            lines += [f"{key}: {' '.join(map(str, values))}" for key, values in numbers.items()]
    path.write_text("\r\n".join(lines))


def write_matlab(path, parts):
    ((kind, parameters, fixed),) = parts
    content = {f"{kind}Transform_double_3_3": parameters, "fixed": fixed}
    with path.open("wb") as stream:
        scipy.io.savemat(stream, {k: np.array(v, float) for k, v in content.items()}, format="4")


def write_hdf5(path, parts):
    with h5py.File(path, "w") as file:
        for k, (kind, parameters, fixed) in enumerate(parts):
            file[f"TransformGroup/{k}/TransformType"] = [f"{kind}Transform_double_3_3".encode()]
            file[f"TransformGroup/{k}/TransformParameters"] = parameters
            file[f"TransformGroup/{k}/TransformFixedParameters"] = fixed


@pytest.fixture
def read(tmp_path):
    run, anat = (peek(syn.save(i, tmp_path / f"{k}.nii")) for k, i in enumerate((RUN, ANAT)))
    return lambda *form: read_transform(tmp_path / "x", run, anat, *form)


@pytest.mark.parametrize("write", [write_text, write_matlab, write_hdf5])
def test_every_rigid_itk_type(read, tmp_path, write):
    for *part, motion in TYPES:
        write(tmp_path / "x", [part])
        assert np.allclose(read()["ITK"], motion), part[0]


@pytest.mark.parametrize("write", [write_text, write_hdf5])
def test_composites_apply_their_last_part_first(read, tmp_path, write):
    (*first, a) = TYPES[0]
    (*second, b) = TYPES[4]
    write(tmp_path / "x", [("Composite", [], []), first, second])
    assert np.allclose(read()["ITK"], b @ a)
    write(tmp_path / "x", [("Composite", [], []), first, ("DisplacementField", [0] * 24, [2] * 18)])
    with pytest.raises(DataError, match="warp"):
        read()


@pytest.mark.parametrize("voxels", [False, True])
@pytest.mark.parametrize("backwards", [False, True])
def test_lta(read, tmp_path, voxels, backwards):
    motion = TYPES[0][-1]
    source, target, matrix = (
        (ANAT, RUN, np.linalg.inv(motion)) if backwards else (RUN, ANAT, motion)
    )
    matrix = np.linalg.inv(target.affine) @ matrix @ source.affine if voxels else matrix
    lines = ["# transform file", f"type      = {int(not voxels)} # LINEAR", "nxforms   = 1"]
    lines += [
        "mean      = 0 0 0",
        "sigma     = 1",
        "1 4 4",
        *(" ".join(map(str, r)) for r in matrix),
    ]
    lines += ["src volume info", VolumeGeometry.from_image(source).to_string()]
    lines += ["dst volume info", VolumeGeometry.from_image(target).to_string(), "subject a"]
    syn.write(tmp_path / "x", "\n".join(lines))
    assert np.allclose(read()["LTA"], motion, atol=1e-4)


@pytest.mark.parametrize("delimiter", [" ", ",", "\t"])
def test_bare_matrices(read, tmp_path, delimiter):
    motion = TYPES[0][-1]
    np.savetxt(tmp_path / "x", motion, delimiter=delimiter, header="by hand")
    assert np.allclose(read("world-forward")["world-forward"], motion)
    assert np.allclose(read("world")["world"] @ motion, np.eye(4))
    assert list(read()) == ["flirt", "world", "world-forward"]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("# 3dAllineate matrices\n1 0 0 0 0 1 0 0 0 0 1 0\n", "AFNI"),
        ("bert\n3\n3\n0.15\n1 0 0 0\n0 1 0 0\n0 0 1 0\n0 0 0 1\nround\n", "lta_convert"),
        ("1 0 0 0,5\n0 1 0 0\n0 0 1 0\n0 0 0 1\n", "decimal commas"),
        (
            "#Insight Transform File\nTransform: Euler3DTransform_double_3_3\nParameters: 0 1",
            "not 6",
        ),
    ],
)
def test_other_transforms_are_named(read, tmp_path, text, words):
    syn.write(tmp_path / "x", text)
    with pytest.raises(DataError, match=words):
        read()
