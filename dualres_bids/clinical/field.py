"""A fitted field, as the clinical measures see it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..geometry.grids import Array, apply_affine

#: The level of every credible interval and set.
CREDIBILITY = 0.95


@dataclass(frozen=True)
class Field:
    """Posterior summaries (n,) at the voxels of ``mask``, with standardised draws (b, n).

    ``measured`` is false where the fine image had no data, and ``calibrated`` for a comparison
    model whose variances cannot be believed.
    """

    mask: Array
    affine: Array
    mean: Array
    sd: Array
    activation: Array
    measured: Array
    scores: Array
    calibrated: bool = True

    @cached_property
    def points(self) -> Array:
        """Positions (n, 3) in millimetres."""
        return apply_affine(self.affine, np.argwhere(self.mask))
