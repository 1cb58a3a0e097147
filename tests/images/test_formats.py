"""Formats other than NIfTI, and files whose names mislead."""

import bz2
import gzip
import os
from pathlib import Path

import nibabel as nib
import nrrd
import numpy as np
import pytest
from scipy import stats

from dualres_bids.datasets.analyses.results import read_analysis
from dualres_bids.errors import DataError, ParameterError
from dualres_bids.images.nifti import read_image
from dualres_bids.images.statmaps import read_zmap
from tests import synthetic as syn
from tests.images import afni
from tests.images.forms import AFFINE, CLEAN, DATA

MGH = nib.MGHImage(DATA, AFFINE).to_bytes()


def assert_clean(volume, sign=1, tolerance=1e-3):
    clean = nib.as_closest_canonical(CLEAN)
    assert np.abs(volume.data - sign * clean.get_fdata()).max() < tolerance
    assert np.abs(volume.affine - clean.affine).max() < 1e-3


CONTENTS = {
    "x.voi": gzip.compress(CLEAN.to_bytes()),
    "packed.nii": gzip.compress(CLEAN.to_bytes()),
    "unpacked.nii.gz": CLEAN.to_bytes(),
    "X.NII.GZ": bz2.compress(nib.Nifti2Image(DATA, AFFINE).to_bytes()),
    "no extension": CLEAN.to_bytes(),
    "single.img": CLEAN.to_bytes(),
    "x.mgz": gzip.compress(MGH),
    "mgh.nii.gz": MGH,
}


@pytest.mark.parametrize("name", CONTENTS)
def test_content_decides(tmp_path, name):
    (tmp_path / name).write_bytes(CONTENTS[name])
    assert_clean(read_image(tmp_path / name).volume)


def write_nrrd(path, data, space, signs, **fields):
    placed = AFFINE[:3] * np.array(signs)[:, None]
    directions = np.vstack([np.full((data.ndim - 3, 3), np.nan), placed[:, :3].T])
    fields |= {"space": space, "space directions": directions, "space origin": placed[:, 3]}
    nrrd.write(str(path), data, fields)
    return path


@pytest.mark.parametrize(
    ("name", "encoding", "space", "signs"),
    [
        ("x.nrrd", "gzip", "left-posterior-superior", (-1, -1, 1)),
        ("x.nrrd", "raw", "RAS", (1, 1, 1)),
        ("x.nhdr", "raw", "left-anterior-superior", (-1, 1, 1)),
        ("x.nii", "bzip2", "LPS", (-1, -1, 1)),
    ],
)
def test_nrrd(tmp_path, name, encoding, space, signs):
    path = write_nrrd(tmp_path / name, DATA, space, signs, encoding=encoding)
    assert_clean(read_image(path).volume)


def test_layers_of_a_slicer_segmentation_are_joined(tmp_path):
    layers = np.stack([DATA > 1, DATA < -1]).astype(np.uint8)
    path = write_nrrd(tmp_path / "x.seg.nrrd", layers, "RAS", (1, 1, 1), Segment0_Layer="0")
    image = read_image(path)
    assert np.array_equal(image.frame.to_file_order(image.volume.mask), np.abs(DATA) > 1)


def test_a_nrrd_without_a_space_has_no_sides(tmp_path):
    nrrd.write(str(tmp_path / "x.nrrd"), DATA)
    assert "no orientation" in read_image(tmp_path / "x.nrrd").geometry.doubt


@pytest.mark.parametrize(
    ("content", "word"),
    [
        (bytes(128) + b"DICM" + bytes(900), "dcm2niix"),
        (b"mrtrix image\n", "mrconvert"),
        (MGH[:9000], "truncated"),
        (b"NRRD0004\ntype: uint8\n", "damaged"),
    ],
)
def test_other_files_are_named(tmp_path, content, word):
    (tmp_path / "x.nii").write_bytes(content)
    with pytest.raises(DataError, match=word):
        read_image(tmp_path / "x.nii")


BUCKETS = {
    "nifti": lambda folder: afni.write_nifti(folder / "stats.nii.gz", CLEAN),
    "head": lambda folder: afni.write_pair(folder / "stats+orig", CLEAN),
    "brik": lambda f: afni.write_pair(f / "s+orig", CLEAN, "<", True).with_suffix(".BRIK.gz"),
    "prefix": lambda folder: afni.write_pair(folder / "stats.a+orig", CLEAN).with_suffix(""),
}


@pytest.mark.parametrize("kind", BUCKETS)
def test_buckets(tmp_path, kind):
    path = BUCKETS[kind](tmp_path)
    for contrast, sign in [("tap", 1), ("2", 1), ("L-R", -1), ("L-R_GLT#0_Tstat", -1)]:
        assert_clean(read_zmap(read_analysis(path, contrast).statistic).volume, sign, 2e-3)
    assert_clean(read_zmap(f"{path}[tap#0_Tstat]").volume, 1, 2e-3)
    assert_clean(read_zmap(read_analysis(f"{path}[4]").statistic).volume, -1, 2e-3)
    for selector, error, words in [
        ("", ParameterError, r"\[2\] \(tap\), \[4\] \(L-R\)"),
        ("[5]", ParameterError, "from 0 to 4"),
        ("[0]", DataError, "F map"),
        ("[1]", DataError, "effect size"),
    ]:
        with pytest.raises(error, match=words):
            read_zmap(f"{path}{selector}")


def test_a_volume_cut_from_a_bucket_is_not_taken_for_z(tmp_path):
    path = afni.write_nifti(tmp_path / "cut.nii", CLEAN, slice(2, 3))
    with pytest.raises(DataError, match="--dof"):
        read_zmap(path)
    assert_clean(read_zmap(path, dof=afni.DOF).volume)


def test_a_changed_brik_changes_the_hash(tmp_path):
    from dualres_bids.interfaces import PrepareImages

    node = PrepareImages(highres=f"{tmp_path}/s+orig[2]")
    digests = set()
    for seed in (0, 1):
        afni.write_pair(tmp_path / "s+orig", syn.zmap(seed=seed))
        digests.add(node.inputs.get_hashval("content")[1])
    assert len(digests) == 2


@pytest.fixture
def niivue():
    folder = Path(os.environ.get("DUALRES_MORE_DATA", "?"), "niivue/packages/niivue/demos/images")
    if not folder.exists():
        pytest.skip("DUALRES_MORE_DATA has no clone of niivue/niivue")
    return folder


def test_the_real_bucket(niivue):
    path = niivue / "stats.nv_demo_mskd.nii.gz"
    t = nib.load(path).get_fdata()[..., 1]
    image = read_zmap(read_analysis(path, "vis").statistic)
    z = np.sign(t) * stats.norm.isf(stats.t.sf(np.abs(t), 134))
    assert np.abs(image.frame.to_file_order(image.volume.data) - z).max() < 1e-4


@pytest.mark.parametrize("name", ["scaled+tlrc.HEAD", "example4d+orig.HEAD", "fs/wm.mgz"])
def test_real_files_read_as_in_nibabel(niivue, name):
    ours = read_image(niivue / name, average=True)
    theirs = nib.load(niivue / name)
    mean = theirs.get_fdata().reshape(*theirs.shape[:3], -1).mean(axis=3)
    assert np.allclose(ours.frame.to_file_order(ours.volume.data), mean)
    assert np.allclose(ours.geometry.affine, theirs.affine, atol=1e-4)
