"""The data and prior of one fit of the paper's model, in the form that both samplers use."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse

from ...geometry.grids import Array, Volume
from ..covariance.kernels import Kernel


@dataclass(frozen=True)
class Problem:
    """A field of n voxels, seen directly by the fine image and through W by the coarse ones."""

    #: The mask of the field's voxels, on the grid ``affine``.
    field: Array
    affine: Array
    kernel: Kernel
    #: The fine image (n,), which is zero where it has no data.
    fine: Array
    #: Where (n,) it has data.
    observed: Array
    #: The values (m,) of all coarse images, one after another.
    coarse: Array
    #: Their weights W (m, n).
    weights: scipy.sparse.csr_array
    #: The number of voxels with data in each image, the fine one first.
    counts: Array
    #: The number of runs that each image averages.
    runs: Array
    #: Whether one run of each image is held to be less noisy than one of the fine image.
    ordered: Array

    @cached_property
    def holes(self) -> Array:
        """Indices of the field's voxels that the fine image lacks."""
        return np.flatnonzero(~self.observed)

    @cached_property
    def transposed(self) -> scipy.sparse.csc_array:
        """W transposed, sharing W's storage."""
        return self.weights.T

    def per_row(self, per_image: Array) -> Array:
        """The value (m,) of each coarse voxel, from one for each image, the fine one first."""
        return np.repeat(per_image[1:].astype(np.float32), self.counts[1:])

    def residuals(self, mu: Array) -> tuple[Array, Array]:
        """Fine (n,) and coarse (m,) data minus what the field ``mu`` (n,) predicts."""
        fine = self.fine - mu
        fine[self.holes] = 0
        return fine, self.coarse - self.weights @ mu

    def squares(self, fine: Array, coarse: Array) -> Array:
        """Each image's sum of squares, of values ``fine`` (n,) and ``coarse`` (m,)."""
        ends = self.counts[1:].cumsum()
        parts = [fine, *np.split(coarse, ends)[:-1]]
        return np.array([np.square(part).sum(dtype=float) for part in parts])


@dataclass(frozen=True)
class Coarse:
    """A coarse image: its ``values`` (m,), which average ``runs`` runs, and its W (m, n).

    ``ordered`` says that one of its runs is held to be less noisy than one of the fine image.
    """

    values: Array
    weights: scipy.sparse.csr_array
    runs: int = 1
    ordered: bool = True


def make_problem(
    fine: Volume,
    kernel: Kernel,
    coarse: Sequence[Coarse] = (),
    field: Array | None = None,
    runs: int = 1,
) -> Problem:
    """Join the fine image, an average of ``runs`` runs, with the coarse ones.

    The ``field`` is the fine image's mask, unless it is given. A coarse voxel with an empty row of
    W says nothing about the field. It is left out, since its signal would otherwise count as noise.
    """
    field = fine.mask if field is None else field
    values = []
    blocks = []
    for image in coarse:
        reached = np.diff(image.weights.indptr) > 0
        values.append(image.values[reached])
        blocks.append(image.weights if reached.all() else image.weights[reached])
    if len(blocks) == 1:
        weights = blocks[0]  # Stacking would copy it.
    else:
        no_rows = scipy.sparse.csr_array((0, np.count_nonzero(field)), dtype=np.float32)
        weights = scipy.sparse.vstack([no_rows, *blocks], "csr")
    return Problem(
        field=field,
        affine=fine.affine,
        kernel=kernel,
        fine=fine.data[field].astype(np.float32),
        observed=fine.mask[field],
        coarse=np.concatenate([[], *values]).astype(np.float32),
        weights=weights,
        counts=np.array([np.count_nonzero(fine.mask), *map(len, values)]),
        runs=np.array([runs, *(image.runs for image in coarse)]),
        ordered=np.array([False, *(image.ordered for image in coarse)]),
    )
