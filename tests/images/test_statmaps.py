"""Statistic maps on the z scale."""

import numpy as np
import pytest
from scipy import special

from dualres_bids.images.statmaps import read_zmap
from tests import synthetic as syn
from tests.images.forms import DATA, with_header


def test_coarsely_rounded_integers_keep_their_zeros(tmp_path):
    image = with_header(np.rint(DATA * 10).astype(np.int16))
    image.header.set_slope_inter(0.1, 0)
    mask = read_zmap(syn.save(image, tmp_path / "i.nii")).volume.mask
    assert not (mask & (DATA == 0)).any()
    assert (DATA != 0).sum() - mask.sum() < 0.2 * (np.rint(DATA * 10)[DATA != 0] == 0).sum()


def test_degrees_of_freedom_from_each_source(tmp_path):
    sources = [({"descrip": b"SPM{T_[12.0]} - contrast 1"}, None), ({}, 12)]
    for fields, dof in [*sources, ({"intent_code": 3, "intent_p1": 12}, None)]:
        volume = read_zmap(syn.save(with_header(**fields), tmp_path / "t.nii"), dof=dof).volume
        assert volume.data.max() == pytest.approx(-special.ndtri(special.stdtr(12, -DATA.max())))
