"""The pictures of the PDF, as parts that ReportLab lays out."""

import io
from collections.abc import Sequence
from dataclasses import dataclass

from PIL import Image
from reportlab import rl_config
from reportlab.lib import colors
from reportlab.lib.utils import ImageReader
from reportlab.platypus import Flowable

from ...clinical.underlay import Underlay
from ...geometry.grids import Array
from ...records.results import Result
from ..anatomy.overlays import side_words, slice_of
from ..anatomy.scene import Scene
from ..anatomy.surfaces import surfaces_of

rl_config.useA85 = 0  # Pictures stay binary, since their encoding as text takes seconds.

FONT = "DejaVuSans"
BOLD = "DejaVuSans-Bold"
#: The height of a picture's caption.
_CAPTION_POINTS = 12
#: The least gap between pictures.
_GAP_POINTS = 6
_MONTAGE_COLUMNS = 5


@dataclass(frozen=True)
class _Panel:
    """A picture (h, w, 3), with no ``letters`` or with one for its left and one for its right."""

    picture: Array
    caption: str
    letters: str


class Strip(Flowable):
    """A row of slices on black, at one scale, each with its caption and its sides marked."""

    def __init__(self, panels: Sequence[_Panel], width: float, tallest: float) -> None:
        super().__init__()
        self.panels = panels
        self.width = width
        rows = max(panel.picture.shape[0] for panel in panels)
        across = sum(panel.picture.shape[1] for panel in panels)
        self.scale = min((width - _GAP_POINTS * (len(panels) + 1)) / across, tallest / rows)
        self.height = rows * self.scale + _CAPTION_POINTS + _GAP_POINTS

    def draw(self) -> None:
        """Draw the row on ReportLab's canvas, with equal gaps between the pictures."""
        canvas = self.canv
        canvas.setFillColor(colors.black)
        canvas.rect(0, -0.3, self.width, self.height + 0.6, stroke=0, fill=1)
        canvas.setFillColor(colors.white)
        canvas.setStrokeColor(colors.grey)
        canvas.setLineWidth(0.4)
        sizes = [[n * self.scale for n in panel.picture.shape[:2]] for panel in self.panels]
        gap = (self.width - sum(width for _, width in sizes)) / (len(sizes) + 1)
        left = gap
        for panel, (height, width) in zip(self.panels, sizes, strict=True):
            buffer = io.BytesIO()
            Image.fromarray(panel.picture).save(buffer, "JPEG", quality=90, subsampling=0)
            bottom = _CAPTION_POINTS + (self.height - _CAPTION_POINTS - _GAP_POINTS - height) / 2
            canvas.drawImage(ImageReader(buffer), left, bottom, width, height)
            canvas.rect(left, bottom, width, height)
            canvas.setFont(FONT, 7)
            canvas.drawCentredString(left + width / 2, 4, panel.caption.replace("-", "−"))
            canvas.setFont(BOLD, 9)
            canvas.drawString(left + 2, bottom + height - 9, panel.letters[:1])
            canvas.drawRightString(left + width - 2, bottom + height - 9, panel.letters[1:])
            left += width + gap


def three_planes(
    scene: Scene,
    results: Sequence[Result],
    point: Array,
    width: float,
    backdrop: Underlay | None = None,
) -> Strip:
    """The three planes through ``point``, on the scene's anatomy or on another ``backdrop``."""
    anatomical = not scene.results[0].placement.orientation_doubt
    names = ("Sagittal", "Coronal", "Axial") if anatomical else ("Plane 1", "Plane 2", "Plane 3")
    places = [f"{round(place)} mm" for place in point]
    places[0] = side_words(scene, point) or places[0]
    letters = ("AP", "RL", "RL") if scene.oriented else ("", "", "")
    panels = [
        _Panel(
            slice_of(scene, results, axis, point[axis], 420, backdrop),
            f"{names[axis]}: {places[axis]}",
            letters[axis],
        )
        for axis in range(3)
    ]
    return Strip(panels, width, 0.36 * width)


def surface_strips(scene: Scene, width: float) -> list[Strip]:
    """The views from outside, and those from the midline. Their letters are in the pictures."""
    panels = [_Panel(each.picture, "", "") for each in surfaces_of(scene)]
    return [Strip(row, width, 0.31 * width) for row in (panels[:3], panels[3:]) if row]


def montage(scene: Scene, width: float) -> list[Strip]:
    """The axial slices of all usable tasks."""
    letters = "RL" if scene.oriented else ""
    panels = [
        _Panel(slice_of(scene, scene.usable, 2, z, 280), f"{round(z)} mm", letters)
        for z in scene.heights
    ]
    starts = range(0, len(panels), _MONTAGE_COLUMNS)
    return [Strip(panels[k : k + _MONTAGE_COLUMNS], width, 0.28 * width) for k in starts]
