"""What the atlas shows of one anatomical image, for all fits that lie on it."""

import zlib
from dataclasses import dataclass

import numpy as np

from ..clinical.cortex import Brain
from ..geometry.grids import Volume
from ..notices import Notice


def checksum_of(anatomy: Volume) -> int:
    """A checksum of an anatomical image's affine and of a sample of its voxels."""
    sample = np.ascontiguousarray(anatomy.data[::3, ::3, ::3], np.float32)
    affine = anatomy.affine.round(2) + 0.0  # Adding 0 turns -0.0 into 0.0.
    return zlib.crc32(affine.tobytes() + sample.tobytes())


@dataclass(frozen=True)
class Labelled:
    """The ``brain`` in the image whose `checksum_of` is ``anatomy``.

    It is ``None`` if the atlas could not be registered, and ``notices`` then say why.
    """

    anatomy: int
    brain: Brain | None
    notices: list[Notice]
