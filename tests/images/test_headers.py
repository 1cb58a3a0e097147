"""Headers that contradict themselves, and files that are damaged."""

import gzip

import nibabel as nib
import numpy as np
import pytest

from dualres_bids.errors import DataError
from dualres_bids.images.headers import peek
from dualres_bids.images.statmaps import read_zmap
from tests import synthetic as syn
from tests.images.forms import AFFINE, CLEAN, DATA, with_header


@pytest.mark.parametrize(
    ("linear", "chosen", "doubt"),
    [
        ([[1.18, 0.06, 0], [0, 1.1, 0.08], [0.03, 0, 1.25]], "sform", False),
        ([[1, 0, 1], [1, 1, 0], [0, 1, 1]], "qform", True),
        (np.diag([2, 2, 2]), "qform", True),
        (np.diag([-1, 1, 1]), "sform", True),
    ],
)
def test_the_choice_of_form(linear, chosen, doubt, tmp_path):
    image = with_header()
    image.set_sform(nib.affines.from_matvec(np.array(linear, float)) @ AFFINE, "mni")
    path = syn.save(image, tmp_path / "z.nii")
    geometry = peek(path)
    assert np.allclose(geometry.affine, getattr(image, f"get_{chosen}")())
    assert bool(geometry.doubt) == bool(geometry.notices) == doubt
    assert np.allclose(peek(path, "sform").affine, image.get_sform())
    assert np.allclose(peek(path, "qform").affine, image.get_qform())


def absurd():
    header = CLEAN.header.copy()
    header.set_data_shape((30000, 30000, 30000))
    return header.binaryblock + bytes(100)


def corrupt():
    packed = bytearray(gzip.compress(CLEAN.to_bytes(), 0))
    packed[20_000] ^= 0x40
    return bytes(packed)


BAD = {
    "missing.nii": (None, 66, "no such file"),
    "empty.nii.gz": (b"", 65, "empty"),
    "text.nii": (b"not an image\n" * 50, 65, "not a NIfTI"),
    "cut.nii.gz": (gzip.compress(CLEAN.to_bytes())[:9000], 65, "truncated"),
    "cut.nii": (CLEAN.to_bytes()[:9000], 65, "truncated"),
    "flipped.nii.gz": (corrupt(), 65, "damaged"),
    "lfs.nii.gz": (b"version https://git-lfs.github.com/spec/v1\noid sha256:0\n", 65, "LFS"),
    "absurd.nii": (absurd(), 65, "limit of 134,217,728"),
    "series.nii": (with_header(np.stack([DATA] * 3, -1)).to_bytes(), 65, "4D"),
    "zeros.nii": (with_header(DATA * 0).to_bytes(), 65, "empty"),
    "constant.nii": (with_header(DATA * 0 + 1).to_bytes(), 65, "distinct"),
    "complex.nii": (with_header(DATA.astype(np.complex64)).to_bytes(), 65, "real"),
    "spmT_0001.nii": (CLEAN.to_bytes(), 65, "--dof"),
    "f.nii": (with_header(descrip=b"SPM{F_[2.0,86.0]}").to_bytes(), 65, "F map"),
    "link.nii.gz": ("link", 66, "datalad get"),
}


@pytest.mark.parametrize("name", BAD)
def test_bad_images_get_one_clear_message(name, dualres, pair, tmp_path):
    content, code, word = BAD[name]
    if content == "link":
        (tmp_path / name).symlink_to(".git/annex/objects/x")
    elif content is not None:
        (tmp_path / name).write_bytes(content)
    line = ["fit", "--highres", pair[0], "--stdres", tmp_path / name, "-o", tmp_path / "out/x"]
    (message,) = dualres(*line, code=code).err.splitlines()
    assert name in message
    assert word in message.split(name)[1]
    assert not (tmp_path / "out").exists()


def test_a_header_without_its_data_file(tmp_path):
    path = syn.save(nib.Nifti1Pair(DATA, AFFINE), tmp_path / "z.hdr")
    (tmp_path / "z.img").write_bytes(b"")
    with pytest.raises(DataError, match=r"z\.img"):
        read_zmap(path)
