"""Which of an exam's anatomical series a lesion was drawn on."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from pydicom import Dataset

from ..geometry.grids import Array
from ..images.drawn_on import Candidate, possible_images
from ..images.roles import Role
from ..notices import Code, Notice
from .lesion import Drawn, digest_of_uid


@dataclass(frozen=True)
class Canvas:
    """An anatomical series, with its image's ``file`` and grid. The UIDs are as in `Drawn`."""

    file: str
    affine: Array
    role: Role | None
    number: int
    series: str | None
    frame: str | None

    @classmethod
    def of(cls, header: Dataset, affine: Array, file: str, role: Role | None) -> "Canvas":
        """That of the series with this ``header``."""
        uids = (digest_of_uid(header, key) for key in ("SeriesInstanceUID", "FrameOfReferenceUID"))
        return cls(file, affine, role, int(header.get("SeriesNumber") or 0), *uids)


def _shares_frame(lesion: Drawn, canvas: Canvas) -> bool:
    """Whether nothing says that the two have different coordinates."""
    return not (lesion.frame and canvas.frame) or lesion.frame == canvas.frame


def drawn_on(lesion: Drawn, canvases: Sequence[Canvas]) -> list[Canvas]:
    """Those that the lesion names as its series, or else that it may be drawn on by its grid."""
    canvases = [each for each in canvases if _shares_frame(lesion, each)]
    if lesion.series:
        return [each for each in canvases if each.series in lesion.series]
    images = (Candidate(each.file, each.affine, each.role) for each in canvases)
    mask = lesion.mask
    names = possible_images("", lesion.outline.roles, mask.mask.shape, mask.affine, images)
    return [each for each in canvases if each.file in names]


def placed_among(lesion: Drawn, canvases: Sequence[Canvas]) -> tuple[Drawn | None, list[Notice]]:
    """The lesion as it knows its series, so that a later one cannot claim it; and any warning.

    The first of the ``canvases`` is the anatomy. There is no lesion if nothing leads there from it.
    """
    anatomy = canvases[0]
    own = drawn_on(lesion, canvases)
    if not (own or _shares_frame(lesion, anatomy)):
        return None, []
    if own and not lesion.series:
        series = tuple(each.series for each in own if each.series)
        lesion = replace(lesion, frame=None if own[1:] else own[0].frame, series=series)
    if canvases[1:]:  # Of several that share its grid, only their registration can tell.
        files = [each.file for each in own or [anatomy]]
        lesion = replace(lesion, outline=replace(lesion.outline, drawn_on=files))
    text = (
        f"The lesion from {lesion.source} was drawn on another image than the anatomy, and is "
        "placed by the scanner's coordinates alone; check its outline, and add that image to the "
        f"scanner's files, or draw it on series {anatomy.number}."
    )
    return lesion, [] if own else [Notice(Code.SPACE_ASSUMED, text)]
