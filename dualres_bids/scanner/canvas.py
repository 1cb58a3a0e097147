"""Which of an exam's anatomical series a lesion was drawn on."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from pydicom import Dataset

from ..geometry.grids import Array
from ..images.drawn_on import possible_images
from ..notices import Code, Notice
from .lesion import Drawn, digest_of_uid


@dataclass(frozen=True)
class Canvas:
    """An anatomical series, with its image's ``file`` and grid. The UIDs are as in `Drawn`."""

    file: str
    affine: Array
    number: int
    series: str | None
    frame: str | None

    @classmethod
    def of(cls, header: Dataset, affine: Array, file: str = "") -> "Canvas":
        """That of the series with this ``header``."""
        uids = (digest_of_uid(header, key) for key in ("SeriesInstanceUID", "FrameOfReferenceUID"))
        return cls(file, affine, int(header.get("SeriesNumber") or 0), *uids)


def drawn_on(lesion: Drawn, canvases: Sequence[Canvas]) -> list[Canvas]:
    """Those that the lesion names as its series, or else that it may be drawn on by its grid."""
    if lesion.series:
        return [each for each in canvases if each.series in lesion.series]
    grids = {each.file: each.affine for each in canvases}
    names = possible_images(lesion.file, lesion.mask.mask.shape, lesion.mask.affine, grids)
    return [each for each in canvases if each.file in names]


def placed_among(lesion: Drawn, canvases: Sequence[Canvas]) -> tuple[Drawn | None, list[Notice]]:
    """The lesion as it knows its series, so that a later one cannot claim it; and any warning.

    The first of the ``canvases`` is the anatomy. There is no lesion if nothing leads there from it.
    """
    anatomy, own = canvases[0], drawn_on(lesion, canvases)
    if not own and lesion.frame and anatomy.frame and lesion.frame != anatomy.frame:
        return None, []
    if own and not lesion.series:
        series = tuple(each.series for each in own if each.series)
        lesion = replace(lesion, frame=own[0].frame, series=series)
    if canvases[1:]:  # Of several that share its grid, only their registration can tell.
        file = None if own[1:] else (own or canvases)[0].file
        lesion = replace(lesion, outline=replace(lesion.outline, drawn_on=file))
    text = (
        f"The lesion from {lesion.source} was drawn on another image than the anatomy, and is "
        "placed by the scanner's coordinates alone; check its outline, and add that image to the "
        f"scanner's files, or draw it on series {anatomy.number}."
    )
    return lesion, [] if own else [Notice(Code.SPACE_ASSUMED, text)]
