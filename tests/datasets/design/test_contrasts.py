"""Contrast expressions."""

import numpy as np
import pytest

from dualres_bids.datasets.design.contrasts import weights_of
from dualres_bids.errors import ParameterError


def test_contrasts_agree_with_python():
    rng = np.random.default_rng(0)
    point = dict(zip("abc", rng.normal(size=3), strict=True))
    for text in ["a-b", "-a + 2*b", "(a+b)/2 - c", "a - -b", "0.5*(a - (b - c))*3", "a/4+a"]:
        value = sum(weight * point[name] for name, weight in weights_of(text).items())
        assert value == pytest.approx(eval(text, {}, point))
    assert weights_of("2-back", ["2-back"]) == weights_of("`2-back`") == {"2-back": 1}


@pytest.mark.parametrize("text", ["a*b", "a+1", "a-a", "(a", "a b", "a/0", "f(a)", "a >", "", "a-"])
def test_what_is_no_contrast(text):
    with pytest.raises(ParameterError):
        weights_of(text)
