"""A fitted field, as the clinical measures see it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..geometry.grids import Array, apply_affine
from ..preprocess.lateness import Late
from ..preprocess.shapes import Shape

#: The level of every credible interval and set.
CREDIBILITY = 0.95
#: The factor on the adaptive method's intervals. Its posterior takes the local strength as known,
#: and a cluster is chosen by the same data that give its mean, so both make intervals too narrow.
#: It was chosen on one person's repeated runs; docs/evidence/maps.md tests it in the tables
#: `intervals` and `weak`.
_WIDENING = 1.75


@dataclass(frozen=True)
class Field:
    """The posterior at the n voxels of ``mask``, in C order, with what qualifies it.

    The posterior:

    - ``mean`` (n,) and ``sd`` (n,) are on the z scale.
    - ``scores`` (b, n) holds b draws as (draw - mean) / sd, in half precision.
    - ``measured`` (n,) is false where the fine image has no data.
    - ``calibrated`` is false if the variances or the scale cannot be believed.
    - ``adaptive`` says that the adaptive method was used, whose prior follows the data.

    The decision:

    - ``activation`` (n,) lies from 0 to 1, and a rule marks the voxels where it reaches the
      threshold. Under the areas rule it is the support.
    - ``possible`` (n,) is true where there is some evidence. Only the areas rule sets it.
    - ``rejected`` (n,) and ``accepted`` (n,) are the voxels that a person unmarked and marked.
    - ``expected`` (n,) is true where the task's function is expected.

    The evidence of the data alone:

    - ``score`` (n,) is the runs' joint score (docs/method/adaptive.md, "Signal"), and ``z`` (n,)
      the fine image.
    - ``late`` and ``shape`` say where the response is delayed, or is not sustained.
    - ``weak`` says that the signal is weak.
    - ``sensitive`` says that the data could have shown a response anywhere in the brain.
    """

    mask: Array
    affine: Array
    mean: Array
    sd: Array
    activation: Array
    measured: Array
    scores: Array
    calibrated: bool = True
    adaptive: bool = False
    possible: Array | None = None
    late: Late | None = None
    rejected: Array | None = None
    accepted: Array | None = None
    shape: Shape | None = None
    score: Array | None = None
    z: Array | None = None
    weak: bool = False
    sensitive: bool = True
    expected: Array | None = None

    def without_accepted(self, marked: Array) -> Array:
        """The ``marked`` voxels (n,), without those that a person accepted by hand."""
        return marked if self.accepted is None else marked & ~self.accepted

    def second_tier(self, marked: Array) -> Array:
        """The voxels (n,) that are possible, and not ``marked``."""
        return np.zeros_like(marked) if self.possible is None else self.possible & ~marked

    @property
    def widening(self) -> float:
        """The factor on the posterior's intervals for clusters and laterality."""
        return _WIDENING if self.adaptive else 1.0

    @cached_property
    def points(self) -> Array:
        """Positions (n, 3) in millimetres."""
        return apply_affine(self.affine, np.argwhere(self.mask))
