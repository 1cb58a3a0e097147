"""A patient's other anatomical images, registered to the one that the maps lie on."""

from dataclasses import dataclass, field

from ..clinical.underlay import Underlay
from ..geometry.grids import Array
from ..images.roles import ROLE_WORDS, role_in
from ..notices import Notice


@dataclass(frozen=True)
class AnatomicalImage:
    """An anatomical ``file``, with its ``shape`` and its ``affine`` (4, 4) as it was scanned.

    ``motion`` (4, 4) leads from those millimetres to the main anatomy's, where its ``picture``
    lies. ``likeness`` says how well it matches there. An image that does not register has no motion
    and no picture, and the likeness that was too low.
    """

    file: str
    shape: tuple[int, ...]
    affine: Array
    motion: Array | None
    likeness: float = 1.0
    picture: Underlay | None = None

    @property
    def title(self) -> str:
        """The image's name in reports: its role, such as FLAIR, or else its file's name."""
        role = role_in(self.file)
        return ROLE_WORDS[role] if role else self.file


@dataclass(frozen=True)
class OtherAnatomy:
    """The ``images`` besides the main ``anatomy``, whose content has that ``checksum``.

    The ``spare`` ones were not registered, since no lesion was drawn on them. ``notices`` are the
    warnings about them all.
    """

    anatomy: AnatomicalImage
    checksum: int
    images: list[AnatomicalImage]
    notices: list[Notice]
    spare: list[AnatomicalImage] = field(default_factory=list)
