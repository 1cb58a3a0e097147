"""One z map, and its variants with other headers."""

import numpy as np

from tests import synthetic as syn

CLEAN = syn.zmap(degrees=(10, -5, 20))
DATA = CLEAN.get_fdata(dtype=np.float32)
AFFINE = CLEAN.affine


def with_header(data=DATA, affine=AFFINE, dtype=None, **fields):
    image = syn.image_of(data, affine)
    image.set_data_dtype(dtype or data.dtype)
    for key, value in fields.items():
        image.header[key] = value
    return image
