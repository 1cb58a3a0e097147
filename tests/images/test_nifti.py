"""Images and masks as people save them."""

import nibabel as nib
import numpy as np
import pytest

from dualres_bids.images.masks import read_mask
from dualres_bids.images.statmaps import read_zmap
from tests import synthetic as syn
from tests.images.forms import AFFINE, CLEAN, DATA, with_header


def big_endian():
    return nib.Nifti1Image(DATA.astype(">f4"), AFFINE, CLEAN.header.as_byteswapped(">"))


FORMS = {
    "nan.nii.gz": lambda: with_header(np.where(DATA == 0, np.nan, DATA)),
    "trailing.nii": lambda: with_header(DATA[..., None, None]),
    "axes.nii": lambda: CLEAN.as_reoriented([[2, -1], [0, 1], [1, -1]]),
    "two.nii": lambda: nib.Nifti2Image(DATA.astype(float), AFFINE),
    "pair.hdr": lambda: nib.Nifti1Pair(DATA, AFFINE),
    "pair.img": lambda: nib.Nifti1Pair(DATA, AFFINE),
    "spm.img": lambda: nib.Spm2AnalyzeImage(DATA, AFFINE),
    "big.nii": big_endian,
    "scaled.nii": lambda: with_header(dtype=np.int16),
    "metres.nii": lambda: with_header(affine=np.diag([1e-3] * 3 + [1]) @ AFFINE, xyzt_units=1),
    "unset.nii": lambda: with_header(xyzt_units=0),
    "qform.nii": lambda: nib.Nifti1Image(DATA, None, with_header(sform_code=0).header),
    "é à/my map.nii.gz": lambda: CLEAN,
}


@pytest.mark.parametrize("name", FORMS)
def test_every_form_reads_alike_and_is_written_back_in_place(name, tmp_path):
    clean = read_zmap(syn.save(CLEAN, tmp_path / "clean.nii")).volume
    path = syn.save(FORMS[name](), tmp_path / name)
    image = read_zmap(path)
    assert np.array_equal(image.volume.mask, clean.mask)
    assert np.abs(image.volume.data - clean.data).max() < 1e-3
    assert np.abs(image.volume.affine - clean.affine).max() < 1e-3
    copy = nib.load(image.frame.write(tmp_path / "o.nii.gz", image.volume.data))
    original = nib.load(path)
    assert np.allclose(copy.affine, original.affine, atol=1e-5)
    assert np.allclose(copy.get_fdata(), np.nan_to_num(original.get_fdata()).squeeze(), atol=1e-3)


def test_axis_order_does_not_change_the_result(fit, pair):
    turned = [nib.load(path).as_reoriented([[1, -1], [2, 1], [0, 1]]) for path in pair]
    a, b = (
        nib.as_closest_canonical(nib.load(f"{summary['prefix']}_posterior_activation.nii.gz"))
        for summary in (fit(*pair), fit(*turned))
    )
    assert np.abs(a.get_fdata() - b.get_fdata()).max() < 1e-3


@pytest.mark.parametrize(
    "make",
    [
        lambda m: syn.image_of(m.astype(np.uint8) * 255, AFFINE),
        lambda m: syn.image_of(np.where(m, 0.98, 0.02)[..., None], AFFINE),
        lambda m: syn.image_of(np.where(m, 1, np.nan), AFFINE),
        lambda m: syn.image_of(m.astype(np.int32), AFFINE).as_reoriented([[1, -1], [0, 1], [2, 1]]),
    ],
)
def test_masks_of_any_type(make, tmp_path):
    wanted = DATA > 0.5
    image = read_zmap(syn.save(CLEAN, tmp_path / "z.nii"))
    mask = read_mask(syn.save(make(wanted), tmp_path / "m.nii"), image.geometry, image.frame, "z")
    assert np.array_equal(image.frame.to_file_order(mask), wanted)


def test_a_mask_in_another_space(dualres, pair, tmp_path):
    mask = syn.save(
        syn.moved(nib.load(pair[0]), syn.rigid((0, 0, 0), (4, 0, 0))), tmp_path / "m.nii"
    )
    error = dualres("fit", "--highres", pair[0], "--hmask", mask, "-o", tmp_path / "x", code=65).err
    assert "m.nii: the mask is in another space" in error
