"""Kernels against their formulas."""

import numpy as np
import pytest

from dualres_bids.errors import ParameterError
from dualres_bids.model.covariance.kernels import FAMILIES, Kernel


def test_rational_quadratic_is_the_papers():
    kernel = Kernel(1.25, 1 / 16.67, 0.99, "rational-quadratic")
    assert kernel(np.array(3.0)) == pytest.approx(1.25 * (1 + 9 / (16.67 * 0.99)) ** -0.99)


@pytest.mark.parametrize("family", FAMILIES)
def test_fwhm_is_where_the_correlation_halves(family):
    kernel = Kernel.from_fwhm(2.0, 9.0, 1.4, family)
    assert (kernel(np.array(4.5)), kernel.fwhm) == pytest.approx((1.0, 9.0))


@pytest.mark.parametrize("theta", [(0, 1, 1), (1, -1, 1), (1, 1, 2.1), (np.nan, 1, 1)])
def test_impossible_kernels(theta):
    with pytest.raises(ParameterError):
        Kernel(*theta)
