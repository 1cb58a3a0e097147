"""Raw BOLD runs of a simulated head, and the files that a scanner's converter would write.

A voxel's signal at time t is | shading · tissue · (1 + rise · activity · response(t)) + noise |,
where the response is the task's blocks convolved with a double-gamma HRF. The model is ours.
"""

import gzip
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import nibabel as nib
import numpy as np
from scipy import ndimage, special

from ..files import write_bytes
from ..geometry.grids import Array, Volume, voxel_edges
from ..geometry.rigid import rigid_matrix
from ..model.covariance.kernels import Kernel
from ..text import to_json, to_tsv
from .fields import centred_grid, radius, random_volume

#: The repetition time in seconds.
REPETITION_SECONDS = 2.0
#: The length of a block of the task, and of the rest between two.
_BLOCK_SECONDS = 16.0
#: The share by which the signal rises for each unit of the head's activity.
_RISE = 0.007
#: The brain's typical brightness, to which a run's SNR refers.
_BRAIN_BRIGHTNESS = 750
#: The millimetres that a run covers.
EXTENT_MM = (156.0, 190.0, 140.0)
#: The centre, width and height of each response.
Responses = list[tuple[tuple[float, float, float], tuple[float, float, float], float]]


@dataclass(frozen=True)
class SimulatedHead:
    """The ``t1w`` image, the ``lesion`` on its grid, the ``bold`` signal, and the ``activity``."""

    t1w: Volume
    lesion: Array
    bold: Volume
    activity: Volume


def draw_activity(
    rng: np.random.Generator, to_space: Callable[[Array], Array], responses: Responses
) -> Volume:
    """The activity of a head: Gaussian blobs, the ``responses``, in a faint random field.

    ``to_space`` maps the head's points (..., 3) to the space in which the responses are given.
    """
    affine, points = centred_grid(EXTENT_MM, (3.0, 3.0, 3.0))
    everywhere = np.ones(points.shape[:3], bool)
    places = to_space(points)
    field = random_volume(rng, everywhere, affine, Kernel.from_fwhm(0.1, 9.0, 1.0))
    for centre, width, height in responses:
        field += height * np.exp(-(radius(places, centre, width) ** 2) / 2)
    return Volume(field, everywhere, affine)


def save_image(path: Path, data: Array, affine: Array) -> None:
    """Write an image or a series in the scanner's space."""
    image = nib.Nifti1Image(data, affine)
    image.set_qform(affine, "scanner")
    image.header.set_zooms((*voxel_edges(affine), REPETITION_SECONDS)[: data.ndim])
    image.header.set_xyzt_units("mm", "sec")
    write_bytes(path, gzip.compress(image.to_bytes(), compresslevel=1, mtime=0))


def draw_head_motion(rng: np.random.Generator, volumes: int, size: float = 0.5) -> Array:
    """Head positions (volumes, 6) in mm and degrees, which drift about ``size`` and jerk once."""
    drift = np.linspace(0, size, volumes)[:, None] * rng.uniform(-1, 1, 6)
    jerk = (np.arange(volumes) > 0.6 * volumes)[:, None] * rng.uniform(-0.4, 0.4, 6) * size
    return drift + jerk + rng.normal(0, 0.015, (volumes, 6))


@dataclass(frozen=True)
class RunProtocol:
    """How a run is scanned: in blocks of 16 s, with interleaved slices.

    ``edges`` are the voxel's and ``extent`` the field of view, in mm. The first ``unsteady``
    volumes are too bright, as before the magnetisation has settled.
    """

    edges: tuple[float, float, float]
    snr: float
    volumes: int
    extent: tuple[float, float, float] = EXTENT_MM
    unsteady: int = 2

    @property
    def onsets(self) -> Array:
        """When the blocks start."""
        return np.arange(
            _BLOCK_SECONDS, (self.volumes - 4) * REPETITION_SECONDS, 2 * _BLOCK_SECONDS
        )

    @property
    def blocks(self) -> Array:
        """Whether the task is on in each volume."""
        since = REPETITION_SECONDS * np.arange(self.volumes)[:, None] - self.onsets
        return ((since >= 0) & (since < _BLOCK_SECONDS)).any(axis=1)

    def _response(self, times: Array) -> Array:
        """The blocks convolved with a double-gamma HRF, at ``times`` in seconds."""

        def step_response(seconds: Array) -> Array:
            """The HRF's integral, which settles at 1."""
            seconds = np.maximum(seconds, 0)
            return 1.2 * (special.gammainc(6, seconds) - special.gammainc(16, seconds) / 6)

        since = times[..., None] - self.onsets
        return (step_response(since) - step_response(since - _BLOCK_SECONDS)).sum(axis=-1)

    @property
    def slice_times(self) -> Array:
        """When each slice is taken within its volume."""
        count = centred_grid(self.extent, self.edges)[1].shape[2]
        interleaved_order = np.r_[0:count:2, 1:count:2]
        return (REPETITION_SECONDS * np.argsort(interleaved_order) / count).round(4)

    def record(
        self, head: SimulatedHead, positions: Array, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        """The series of a head at ``positions`` (volumes, 6), and its affine."""
        affine, points = centred_grid(self.extent, self.edges)
        shape = points.shape[:3]
        slice_times = self.slice_times
        blur = 0.35 * np.array(self.edges) / voxel_edges(head.bold.affine)
        tissue = Volume(
            ndimage.gaussian_filter(head.bold.data, blur), head.bold.mask, head.bold.affine
        )

        def resampled(volume: Volume, position: Array) -> Array:
            motion = rigid_matrix(np.r_[position[:3], np.radians(position[3:])], np.zeros(3))
            matrix = np.linalg.inv(motion @ volume.affine) @ affine
            return ndimage.affine_transform(volume.data, matrix, output_shape=shape, order=1)

        shading = (1 - 0.002 * points[..., 1] + 0.001 * points[..., 2]).astype(np.float32)
        rise = _RISE * resampled(head.activity, positions.mean(axis=0))
        series = np.empty((*shape, self.volumes), np.int16, "F")
        for k, position in enumerate(positions):
            excess = 0.25 ** (k + 1) * 1.6 if k < self.unsteady else 0.0
            level = (1 + excess) * shading
            signal = level * (1 + rise * self._response(k * REPETITION_SECONDS + slice_times))
            noise = rng.standard_normal(shape, np.float32) * (_BRAIN_BRIGHTNESS / self.snr)
            series[..., k] = np.abs(signal * resampled(tissue, position) + noise)
        return series, affine

    def write(
        self,
        stem: Path,
        head: SimulatedHead,
        positions: Array,
        rng: np.random.Generator,
        condition: str,
    ) -> None:
        """Record a run, and write its image, sidecar and events as ``stem`` with endings."""
        save_image(Path(f"{stem}_bold.nii.gz"), *self.record(head, positions, rng))
        task = stem.name.partition("task-")[2].partition("_")[0]
        sidecar = {"RepetitionTime": REPETITION_SECONDS, "SliceTiming": self.slice_times.tolist()}
        write_bytes(Path(f"{stem}_bold.json"), to_json({"TaskName": task, **sidecar}))
        columns = ["onset", "duration", "trial_type"]
        events = [
            {"onset": onset, "duration": _BLOCK_SECONDS, "trial_type": condition}
            for onset in self.onsets.tolist()
        ]
        write_bytes(Path(f"{stem}_events.tsv"), to_tsv(columns, events))
