"""Which of a patient's anatomical images a mask was drawn on, by its grid and its name."""

import re
from collections.abc import Mapping

from ..geometry.grids import Array
from ..geometry.sameness import shared_lattice
from .roles import role_in

_ENTITY = r"(?<![a-z])(?:ses|acq|ce|rec|run)-[A-Za-z0-9]+"


def possible_images(
    mask: str, shape: tuple[int, ...], affine: Array, images: Mapping[str, Array]
) -> list[str]:
    """The names of those ``images`` on whose voxels the file ``mask`` lies, each with its affine.

    Two series often share a grid. The mask's name then counts, by its BIDS entities or by a word
    such as FLAIR.

    >>> import numpy as np
    >>> images = dict.fromkeys(["sub-1_T1w.nii", "sub-1_ce-gad_T1w.nii"], np.eye(4))
    >>> possible_images("tumour_t1ce.nii", (9, 9, 9), np.eye(4), images)
    ['sub-1_ce-gad_T1w.nii']
    """
    found = [name for name, own in images.items() if shared_lattice(shape, affine, own) is not None]
    entities, role = set(re.findall(_ENTITY, mask)), role_in(mask)
    found = [name for name in found if entities <= set(re.findall(_ENTITY, name))] or found
    return [name for name in found if role and role_in(name) == role] or found
