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
    """Collects the arrays of a page, each once.

    ``packed`` has their gzipped bytes in base64, by their digests. It leaves out the digests that
    are ``cached`` by the browser.
    """

    def __init__(self, cached: Collection[str] = ()) -> None:
        self.packed: dict[str, str] = {}
        self._cached = cached

    def add_array(self, data: Array) -> dict[str, object]:
        """Pack an array, and return the reference that stands for it in a viewer's data."""
        data = data.view(np.uint8) if data.dtype == bool else data
        raw = np.ascontiguousarray(data, data.dtype.newbyteorder("<")).tobytes()
        digest = digest_of(raw)
        if digest not in self.packed and digest not in self._cached:
            self.packed[digest] = base64.b64encode(gzip.compress(raw, 3, mtime=0)).decode()
        return {"digest": digest, "type": _TYPES[data.dtype.name], "shape": data.shape}

    def add_image(self, data: Array, affine: Array, view: Array) -> dict[str, object]:
        """Pack an image. Its reference also has the ``matrix`` from the ``view`` to its voxels.

        It gets a margin of zeros, so that the scripts need not mind its edges.
        """
        padded_affine = affine.copy()
        padded_affine[:3, 3] = apply_affine(affine, -np.ones(3))
        matrix = np.linalg.inv(view @ padded_affine)[:3].ravel().tolist()
        return self.add_array(np.pad(data, 1)) | {"matrix": matrix}

    def add_map(self, volume: Volume, view: Array) -> dict[str, object]:
        """Pack a map as an image of 16-bit integers, which count in its reference's ``step``."""
        volume = volume.cropped()
        step = max(float(np.abs(volume.values).max()), 1e-6) / _STEPS
        levels = np.rint(np.where(volume.mask, volume.data, 0) / step).astype(np.int16)
        return self.add_image(levels, volume.affine, view) | {"step": step}
