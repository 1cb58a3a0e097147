"""Where a run lies on the anatomy, by which transforms, and how far that is trusted."""

from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np

from .grids import Array, apply_affine


@dataclass(frozen=True)
class Rigid:
    """A motion (4, 4), and its ``source``: a file's name, or the registration that found it."""

    matrix: Array
    source: str

    def map(self, points: Array) -> Array:
        """Where the motion takes ``points`` (n, 3)."""
        return apply_affine(self.matrix, points)


@dataclass(frozen=True)
class Placement:
    """A run's ``transforms`` lead, in their order, from its file's millimetres to the common space.

    Each of four doubts is a reason in words, or empty. The runs of a fit share all of them but
    ``header_doubt``.

    - ``header_doubt``: no other file can be put beside the run by its header alone.
    - ``orientation_doubt``: left and right cannot be told.
    - ``fault``: a transform or a registration failed, which only a new fit can mend.
    - ``mismatch``: the anatomical image lies elsewhere. ``spoils_sides`` is then true if left and
      right were to be told from that image.

    ``tie`` says what confirmed that the run lies on the anatomy: its BOLD "image", only the map's
    "outline", or nothing. ``checked`` is false if the user turned that check off.
    """

    transforms: list[Rigid] = field(default_factory=list)
    header_doubt: str = ""
    orientation_doubt: str = ""
    fault: str = ""
    mismatch: str = ""
    spoils_sides: bool = False
    tie: Literal["image", "outline"] | None = None
    checked: bool = True

    def then(self, transform: Rigid) -> "Placement":
        """The placement with one more transform at its end."""
        return replace(self, transforms=[*self.transforms, transform])

    def map(self, points: Array) -> Array:
        """The run's ``points`` (n, 3) in the common space."""
        for transform in self.transforms:
            points = transform.map(points)
        return points

    @property
    def matrix(self) -> Array:
        """The transforms as one motion (4, 4), which moves a grid without resampling it."""
        motion = np.eye(4)
        for transform in self.transforms:
            motion = transform.matrix @ motion
        return motion

    @property
    def anatomy_doubt(self) -> str:
        """Why nothing may be measured against the anatomy or laid on it, such as a distance."""
        return self.fault or self.mismatch

    @property
    def side_doubt(self) -> str:
        """Why no hemisphere may be named."""
        return self.fault or (self.mismatch if self.spoils_sides else "") or self.orientation_doubt

    @property
    def sided_by_anatomy(self) -> bool:
        """Whether the anatomy tells left from right, even if the maps show no midline."""
        return bool(self.tie) and not (self.anatomy_doubt or self.orientation_doubt)
