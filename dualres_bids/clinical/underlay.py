"""The grey image on which a report shows the maps."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from ..geometry.grids import Array, Volume, apply_affine, lookup
from ..geometry.resampling import nearest_on
from ..geometry.sameness import detail_likeness

#: A larger underlay is subsampled, to keep the report small.
_MAX_UNDERLAY_VOXELS = 3_000_000
#: The underlay reaches this far beyond the field.
_MARGIN_MM = 20
#: One in this many of the field's points is looked at, for speed.
_POINT_STRIDE = 7
#: White is this many times the 99th percentile of the intensity in the field.
_WHITE_HEADROOM = 1.3


@dataclass(frozen=True)
class Underlay:
    """A 3D image ``data`` of uint8, with its ``affine`` (4, 4). The fields are stored by name.

    ``description`` is its caption, for a reader. Code goes by the other fields, of which at most
    one is set. ``anatomy_file`` is the name of the patient's anatomical image that it shows, and
    ``template`` that of a template. ``is_reference`` says that it shows the BOLD reference image.
    """

    description: str
    data: Array
    affine: Array
    anatomy_file: str | None = None
    template: str | None = None
    is_reference: bool = False

    @property
    def source(self) -> tuple[str | None, str | None, bool]:
        """What it was made from. Underlays whose sources differ are of different images."""
        return self.anatomy_file, self.template, self.is_reference


def underlay_of(description: str, volume: Volume, points: Array) -> Underlay:
    """An 8-bit copy of ``volume`` around ``points`` (n, 3) in mm, small enough for a report."""
    sample = points[::_POINT_STRIDE]
    voxels = apply_affine(np.linalg.inv(volume.affine), sample)
    margin = _MARGIN_MM / np.linalg.norm(volume.affine[:3, :3], axis=0)
    low = np.clip(voxels.min(axis=0) - margin, 0, None).astype(int)
    high = np.minimum(voxels.max(axis=0) + margin + 1, volume.data.shape).astype(int)
    step = max(1.0, float((high - low).prod() / _MAX_UNDERLAY_VOXELS) ** (1 / 3))
    shape = tuple(np.ceil((high - low) / step).astype(int))
    data = ndimage.affine_transform(volume.data, [step] * 3, low, shape, order=1, mode="nearest")
    to_source_voxels = np.diag([step, step, step, 1.0])
    to_source_voxels[:3, 3] = low

    intensities = lookup(volume.data, volume.affine, sample)
    black = min(0.0, float(np.percentile(intensities, 1)))
    white = max(_WHITE_HEADROOM * float(np.percentile(intensities, 99)), black + 1e-9)
    grey = np.clip((data - black) / (white - black) * 255, 0, 255).astype(np.uint8)
    return Underlay(description, grey, volume.affine @ to_source_voxels)


def covers(volume: Volume, points: Array) -> bool:
    """Whether ``volume`` has data at half or more of the ``points`` (n, 3) in mm."""
    return bool(lookup(volume.mask, volume.affine, points[::_POINT_STRIDE]).mean() >= 0.5)


def likeness_in(stored: Underlay, brain: Array, grid: Array, data: Array, affine: Array) -> float:
    """The `detail_likeness` of a fit's ``stored`` underlay and the image ``data`` on ``affine``.

    Only the mask ``brain``, whose affine is ``grid``, is compared. Saturated voxels are left out.
    """
    inside = nearest_on(brain.view(np.uint8), grid, stored.data.shape, stored.affine) > 0
    picture = Volume(stored.data, inside & (stored.data < 255), stored.affine)
    return detail_likeness(picture, data, affine)
