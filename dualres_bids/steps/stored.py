"""The prepared images and the stored fit, as objects and as archives."""

import zlib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ..clinical.field import Field
from ..files import PathLike
from ..geometry.grids import Array, Volume, unmask
from ..images.nifti import Frame
from ..model.covariance.kernels import Kernel
from . import archive

NO_SIGNAL = "No clear signal"


def map_title(name: str, clear_signal: bool) -> str:
    """A map's header description, which carries the gravest warning wherever the file goes."""
    return f"dualres {name}" + ("" if clear_signal else f" ({NO_SIGNAL})")


@dataclass(frozen=True)
class Data:
    """The images of one fit in a common space, the fine one first, and the field's voxels.

    ``meta`` has ``Images``, ``Alignment``, ``Warnings``, and what places the fine input.
    """

    volumes: list[Volume]
    field: Array
    meta: dict[str, Any]

    @property
    def fine(self) -> Volume:
        """The high-resolution image."""
        return self.volumes[0]

    @property
    def standard(self) -> int:
        """Which image is the standard one: the first that is coarser, else the last."""
        coarser = [image["Coarser"] for image in self.meta["Images"]]
        return coarser.index(True) if any(coarser) else len(coarser) - 1

    def write_map(self, path: PathLike, values: Array, description: str) -> Path:
        """Save ``values`` (n,) on the fine input's grid, with its header's forms."""
        return Frame(**self.meta["Frame"]).write(path, unmask(values, self.field), description)

    def geometry_checksum(self) -> int:
        """A checksum of all that the weights depend on."""
        parts = [self.field, *(p for v in self.volumes for p in (v.mask, v.affine.round(4) + 0.0))]
        return zlib.crc32(b"".join(part.tobytes() for part in parts))

    def arrays(self) -> dict[str, Array]:
        """The arrays to store."""
        arrays = {"field": np.packbits(self.field)}
        for k, volume in enumerate(self.volumes):
            arrays[f"shape{k}"] = np.array(volume.mask.shape)
            arrays[f"mask{k}"] = np.packbits(volume.mask)
            arrays[f"values{k}"] = volume.values.astype(np.float32)
            arrays[f"affine{k}"] = volume.affine
        return arrays


def _data(meta: dict[str, Any], arrays: dict[str, Array]) -> Data:
    def mask(name: str, k: int) -> Array:
        shape = arrays[f"shape{k}"]
        return np.unpackbits(arrays[name], count=shape.prod()).reshape(shape).view(bool)

    masks = [mask(f"mask{k}", k) for k in range(len(meta["Images"]))]
    volumes = [
        Volume(unmask(arrays[f"values{k}"], m), m, arrays[f"affine{k}"])
        for k, m in enumerate(masks)
    ]
    return Data(volumes, mask("field", 0), meta)


def load_data(path: PathLike) -> Data:
    """Read what `prepare_images` wrote, or the same part of a stored fit."""
    return _data(*archive.load(path, "images", "fit"))


@dataclass(frozen=True)
class Fit:
    """A stored fit. ``summary`` is the part of the JSON summary that no threshold changes.

    ``arrays`` also has ``trace``, ``residual0`` and so on for each fitted image, and for
    HMC ``rhat`` and ``ess``.
    """

    data: Data
    field: Field
    summary: dict[str, Any]
    arrays: dict[str, Array]


def load_fit(path: PathLike) -> Fit:
    """Read what `sample_posterior` wrote."""
    meta, arrays = archive.load(path, "fit")
    data = _data(meta, arrays)
    field = Field(
        mask=data.field,
        affine=data.fine.affine,
        mean=arrays["mean"],
        sd=np.sqrt(arrays["variance"]),
        activation=arrays["activation"],
        measured=data.fine.mask[data.field],
        scores=arrays["scores"],
        calibrated=meta["Summary"]["Model"] in ("dual", "high"),
    )
    return Fit(data, field, meta["Summary"], arrays)


def describe_kernel(kernel: Kernel) -> dict[str, Any]:
    """A kernel as it stands in JSON files."""
    return {
        "Kernel": kernel.family,
        "Variance": kernel.variance,
        "Bandwidth": kernel.bandwidth,
        "Exponent": kernel.exponent,
        "FWHM": kernel.fwhm,
    }


def kernel_from(record: dict[str, Any]) -> Kernel:
    """The inverse of `describe_kernel`."""
    return Kernel(record["Variance"], record["Bandwidth"], record["Exponent"], record["Kernel"])
