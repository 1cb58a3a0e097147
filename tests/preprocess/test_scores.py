"""Statistics on the z scale."""

import numpy as np
import pytest
from scipy import integrate, special

from dualres_bids.preprocess.scores import t_to_z


@pytest.mark.parametrize("dof", [3, 86, 1000])
@pytest.mark.parametrize("t", [0.5, 9.0, 60.0, 3e4])
def test_t_to_z_matches_the_integrated_tail(t, dof):
    def log_density(x):
        return (
            -(dof + 1) / 2 * np.log1p(x * x / dof) - special.betaln(dof / 2, 0.5) - np.log(dof) / 2
        )

    scale = max(1, t / dof)
    rest = integrate.quad(lambda u: np.exp(log_density(t + scale * u) - log_density(t)), 0, np.inf)
    z = t_to_z(np.array([t, -t]), dof)
    assert special.log_ndtr(-z[0]) == pytest.approx(
        log_density(t) + np.log(scale * rest[0]), rel=1e-6
    )
    assert z[1] == -z[0]
