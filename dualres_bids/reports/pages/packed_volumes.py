"""Arrays as the page's scripts unpack them."""

import base64
import gzip
from collections.abc import Collection

import numpy as np

from ...files import digest_of
from ...geometry.grids import Array, Volume, apply_affine

#: JavaScript's arrays by NumPy's.
_TYPES = {"uint8": "Uint8", "int16": "Int16", "uint32": "Uint32", "float32": "Float32"}
#: A map keeps so many steps between zero and its largest value.
_STEPS = 2000


class Volumes:
    """The ``packed`` arrays of a page by their digests, but for those that a browser ``has``."""

    def __init__(self, has: Collection[str] = ()) -> None:
        self.packed: dict[str, str] = {}
        self._has = has

    def array(self, data: Array) -> dict[str, object]:
        """What stands for an array in a viewer's data."""
        data = data.view(np.uint8) if data.dtype == bool else data
        raw = np.ascontiguousarray(data, data.dtype.newbyteorder("<")).tobytes()
        digest = digest_of(raw)
        if digest not in self.packed and digest not in self._has:
            self.packed[digest] = base64.b64encode(gzip.compress(raw, 3, mtime=0)).decode()
        return {"digest": digest, "type": _TYPES[data.dtype.name], "shape": data.shape}

    def placed(self, data: Array, affine: Array, view: Array) -> dict[str, object]:
        """The same for an image, whose ``matrix`` leads from the ``view`` to its voxels.

        It gets a margin of zeros, so that the scripts need not mind its edges.
        """
        padded = affine.copy()
        padded[:3, 3] = apply_affine(affine, -np.ones(3))
        matrix = np.linalg.inv(view @ padded)[:3].ravel().tolist()
        return self.array(np.pad(data, 1)) | {"matrix": matrix}

    def rounded(self, volume: Volume, view: Array) -> dict[str, object]:
        """The same for a map, whose values are whole multiples of its ``step``."""
        volume = volume.cropped()
        step = max(float(np.abs(volume.values).max()), 1e-6) / _STEPS
        levels = np.rint(np.where(volume.mask, volume.data, 0) / step).astype(np.int16)
        return self.placed(levels, volume.affine, view) | {"step": step}
