"""Which of a patient's anatomical images a mask was drawn on, by its grid and its name."""

import re
from collections.abc import Collection, Iterable
from typing import NamedTuple

from ..geometry.grids import Array
from ..geometry.sameness import shared_lattice
from .roles import Role

#: The BIDS entities that tell anatomical images apart.
_ENTITY = r"(?<![a-z])(?:ses|acq|ce|rec|run)-[A-Za-z0-9]+"


class Candidate(NamedTuple):
    """An anatomical image: the name of its ``file``, its ``affine`` (4, 4), and any ``role``."""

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

    Two series often share a grid. So an image must also be of the mask's session, and have one of
    any ``roles`` that the mask names. Each other BIDS entity of the mask narrows the choice.
    """
    matching = [
        image
        for image in images
        if shared_lattice(shape, affine, image.affine) is not None
        if not in_other_sessions(mask, image.file)
    ]
    if roles:
        with_role = [image for image in matching if image.role in roles]
        matching = with_role or [image for image in matching if not image.role]
    files = [image.file for image in matching]
    for entity in re.findall(_ENTITY, mask):
        files = [file for file in files if entity in re.findall(_ENTITY, file)] or files
    return files


def in_other_sessions(name: str, other: str) -> bool:
    """Whether two files' names give different sessions."""
    sessions = [re.findall(r"(?<![a-z])ses-([A-Za-z0-9]+)", file) for file in (name, other)]
    return all(sessions) and sessions[0] != sessions[1]
