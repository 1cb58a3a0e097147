"""The data and prior of one fit, in the form that both samplers use."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse

from ...geometry.grids import Array, Volume
from ..covariance.kernels import Kernel


@dataclass(frozen=True)
class Problem:
    """A field on the n voxels of ``field``, seen directly by one image and through W by others.

    ``fine`` (n,) is zero where ``observed`` (n,) is false. ``coarse`` (m,) and ``weights``
    (m, n) stack the other images. ``counts``, ``runs`` and ``ordered`` are as in `NoiseModel`.
    """

    field: Array
    affine: Array
    kernel: Kernel
    fine: Array
    observed: Array
    coarse: Array
    weights: scipy.sparse.csr_array
    counts: Array
    runs: Array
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
        """Repeat one value per image over the rows (m,) of the coarse images."""
        return np.repeat(per_image[1:].astype(np.float32), self.counts[1:])

    def residuals(self, mu: Array) -> tuple[Array, Array]:
        """Fine (n,) and coarse (m,) data minus what the field ``mu`` (n,) predicts."""
        fine = self.fine - mu
        fine[self.holes] = 0
        return fine, self.coarse - self.weights @ mu

    def squares(self, fine: Array, coarse: Array) -> Array:
        """Each image's sum of squares."""
        parts = [fine, *np.split(coarse, self.counts[1:].cumsum())[:-1]]
        return np.array([np.square(part).sum(dtype=float) for part in parts])


@dataclass(frozen=True)
class Coarse:
    """An image seen through W. ``ordered`` says that it is held to be less noisy than the fine."""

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

    A coarse voxel with an empty row says nothing about the field. It is left out, since its
    signal would otherwise count as noise.
    """
    field = fine.mask if field is None else field
    values = []
    blocks = []
    for image in coarse:
        reached = np.diff(image.weights.indptr) > 0
        values.append(image.values[reached])
        blocks.append(image.weights if reached.all() else image.weights[reached])
    empty = scipy.sparse.csr_array((0, np.count_nonzero(field)), dtype=np.float32)
    return Problem(
        field=field,
        affine=fine.affine,
        kernel=kernel,
        fine=fine.data[field].astype(np.float32),
        observed=fine.mask[field],
        coarse=np.concatenate([[], *values]).astype(np.float32),
        weights=blocks[0] if len(blocks) == 1 else scipy.sparse.vstack([empty, *blocks], "csr"),
        counts=np.array([np.count_nonzero(fine.mask), *map(len, values)]),
        runs=np.array([runs, *(image.runs for image in coarse)]),
        ordered=np.array([False, *(image.ordered for image in coarse)]),
    )
