"""What the atlas shows of one anatomical image, for all fits that lie on it."""

import zlib
from dataclasses import dataclass

import numpy as np

from ..clinical.cortex import Brain
from ..geometry.grids import Volume
from ..notices import Notice


def checksum_of(anatomy: Volume) -> int:
    """What tells an anatomical image from another, whatever its name."""
    sample = np.ascontiguousarray(anatomy.data[::3, ::3, ::3], np.float32)
    return zlib.crc32((anatomy.affine.round(2) + 0.0).tobytes() + sample.tobytes())


@dataclass(frozen=True)
class Labelled:
    """The ``brain`` in the image whose checksum is ``anatomy``, or else why there is none."""

    anatomy: int
    brain: Brain | None
    notices: list[Notice]
