"""Which of a patient's anatomical images a mask was drawn on, by its grid and its name."""

import re
from collections.abc import Collection, Iterable
from typing import NamedTuple

from ..geometry.grids import Array
from ..geometry.sameness import shared_lattice
from .roles import Role

_ENTITY = r"(?<![a-z])(?:ses|acq|ce|rec|run)-[A-Za-z0-9]+"


class Candidate(NamedTuple):
    """An anatomical image: the name of its ``file``, its grid, and its ``role`` if it has one."""

    file: str
    affine: Array
    role: Role | None


def possible_images(
    mask: str,
    roles: Collection[Role],
    shape: tuple[int, ...],
    affine: Array,
    images: Iterable[Candidate],
) -> list[str]:
    """The files of those ``images`` on whose voxels the file ``mask`` lies.

    Two series often share a grid. So an image must also have one of any ``roles`` that the mask
    names, and those that have the mask's BIDS entities come before the rest.
    """
    found = [
        image.file
        for image in images
        if shared_lattice(shape, affine, image.affine) is not None
        if not (roles and image.role) or image.role in roles
    ]
    entities = set(re.findall(_ENTITY, mask))
    return [file for file in found if entities <= set(re.findall(_ENTITY, file))] or found
