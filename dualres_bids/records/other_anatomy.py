"""A patient's other anatomical images, registered to the one that the maps lie on."""

from dataclasses import dataclass, field

from ..clinical.underlay import Underlay
from ..geometry.grids import Array
from ..images.roles import ROLE_WORDS, role_in
from ..notices import Notice


@dataclass(frozen=True)
class AnatomicalImage:
    """A ``file``, with its grid in its own scanner's coordinates.

    ``motion`` (4, 4) leads from those to the anatomy's, where its ``picture`` lies. An image that
    does not register has neither, and only the ``likeness`` that was too low.
    """

    file: str
    shape: tuple[int, ...]
    affine: Array
    motion: Array | None
    likeness: float = 1.0
    picture: Underlay | None = None

    @property
    def title(self) -> str:
        """How the reports call it."""
        role = role_in(self.file)
        return ROLE_WORDS[role] if role else self.file


@dataclass(frozen=True)
class OtherAnatomy:
    """The ``images`` besides the ``anatomy``, whose content has that ``checksum``.

    The ``spare`` ones were not registered, since no lesion was drawn on them.
    """

    anatomy: AnatomicalImage
    checksum: int
    images: list[AnatomicalImage]
    notices: list[Notice]
    spare: list[AnatomicalImage] = field(default_factory=list)
