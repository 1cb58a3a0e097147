"""Which of an exam's anatomical series a lesion was drawn on."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from pydicom import Dataset

from ..geometry.grids import Array
from ..images.drawn_on import Candidate, possible_images
from ..images.roles import Role
from ..notices import Code, Notice
from .lesion import DrawnLesion, digest_of_uid


@dataclass(frozen=True)
class AnatomicalSeries:
    """An anatomical series that a lesion may be drawn on, with its image's ``file`` and grid.

    ``series`` and ``frame`` are the digests of its SeriesInstanceUID and FrameOfReferenceUID.
    """

    file: str
    affine: Array
    role: Role | None
    number: int
    series: str | None
    frame: str | None

    @classmethod
    def of(cls, header: Dataset, affine: Array, file: str, role: Role | None) -> "AnatomicalSeries":
        """The anatomical series with this ``header``."""
        number = int(header.get("SeriesNumber") or 0)
        series = digest_of_uid(header, "SeriesInstanceUID")
        frame = digest_of_uid(header, "FrameOfReferenceUID")
        return cls(file, affine, role, number, series, frame)


def _shares_frame(lesion: DrawnLesion, scan: AnatomicalSeries) -> bool:
    """Whether nothing says that the two have different coordinates."""
    return not (lesion.frame and scan.frame) or lesion.frame == scan.frame


def drawn_on(lesion: DrawnLesion, scans: Sequence[AnatomicalSeries]) -> list[AnatomicalSeries]:
    """The ``scans`` that the lesion names as its series, or else that its grid allows."""
    scans = [scan for scan in scans if _shares_frame(lesion, scan)]
    if lesion.series:
        return [scan for scan in scans if scan.series in lesion.series]
    images = (Candidate(scan.file, scan.affine, scan.role) for scan in scans)
    mask = lesion.mask
    names = possible_images("", lesion.outline.roles, mask.mask.shape, mask.affine, images)
    return [scan for scan in scans if scan.file in names]


def placed_among(
    lesion: DrawnLesion, scans: Sequence[AnatomicalSeries]
) -> tuple[DrawnLesion | None, list[Notice]]:
    """The lesion with its series recorded, so that a later one cannot claim it; and any warning.

    The first of the ``scans`` is the anatomy. There is no lesion if nothing leads there from it.
    """
    anatomy = scans[0]
    under_lesion = drawn_on(lesion, scans)
    if not (under_lesion or _shares_frame(lesion, anatomy)):
        return None, []
    if under_lesion and not lesion.series:
        series = tuple(scan.series for scan in under_lesion if scan.series)
        frame = under_lesion[0].frame if len(under_lesion) == 1 else None
        lesion = replace(lesion, frame=frame, series=series)
    if len(scans) > 1:  # Of several that share its grid, only their registration can tell.
        files = [scan.file for scan in under_lesion or [anatomy]]
        lesion = replace(lesion, outline=replace(lesion.outline, drawn_on=files))
    text = (
        f"The lesion from {lesion.source} was drawn on another image than the anatomy, and is "
        "placed by the scanner's coordinates alone; check its outline, and add that image to the "
        f"scanner's files, or draw it on series {anatomy.number}."
    )
    return lesion, [] if under_lesion else [Notice(Code.SPACE_ASSUMED, text)]
