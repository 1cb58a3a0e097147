"""A raw image with what its sidecars say of its encoding and its purpose."""

import math
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path, PurePosixPath
from typing import NamedTuple

from ...errors import DualresError
from ...images.headers import peek
from ...preprocess.distortion.shifts import Readout, are_opposed
from ..design.readouts import read_readout
from ..design.timing import Keys, read_keys
from ..layout.index import Entry, Index
from ..layout.paths import stem_of


class Distance(NamedTuple):
    """What lies between two images. The nearest sort first. Unknown ``seconds`` are infinite."""

    other_session: bool
    other_shim: bool
    seconds: float


@dataclass(frozen=True)
class SidecarImage:
    """The image ``entry`` of an ``index``, whose sidecars are read when they are first needed."""

    entry: Entry
    index: Index

    @cached_property
    def sidecars(self) -> tuple[Path, ...]:
        """The sidecars that the image inherits, the nearest last."""
        inherited = self.index.inherited(self.entry, self.entry.suffix, ".json")
        return tuple(sidecar.path for sidecar in inherited)

    @cached_property
    def keys(self) -> Keys:
        """What the sidecars say."""
        return read_keys(self.sidecars)

    def value(self, key: str) -> object:
        """A key's value. A broken sidecar has none, and is named if the image comes to be used."""
        with suppress(DualresError):
            return self.keys.get(key, ("", None))[1]
        return None

    def listed(self, key: str) -> list[str]:
        """A key's values, whether it has one or a list."""
        value = self.value(key)
        return list(map(str, value if isinstance(value, list) else filter(None, [value])))

    @cached_property
    def intended(self) -> set[str]:
        """The names in ``IntendedFor``, which may be BIDS URIs or paths."""
        paths = (PurePosixPath(text.replace("\\", "/")) for text in self.listed("IntendedFor"))
        return {stem_of(Path(path.name)) for path in paths}

    @cached_property
    def readout(self) -> Readout:
        """The image's phase encoding and readout time, by its stored axes."""
        return read_readout(self.keys, self.entry.path, peek(self.entry.path).shape)

    def opposes(self, other: "SidecarImage") -> bool:
        """Whether the encodings are opposed: as recorded, or else by their dir- labels."""
        encoding = self.readout, peek(self.entry.path).affine
        other_encoding = other.readout, peek(other.entry.path).affine
        are_recorded = self.readout.recorded and other.readout.recorded
        are_labelled = len({self.entry.get("dir"), other.entry.get("dir")} - {None}) == 2
        return (are_recorded or are_labelled) and are_opposed(*encoding, *other_encoding)

    def _seconds_of_day(self) -> float:
        """The image's AcquisitionTime. It raises a ``ValueError`` if that is no time."""
        hours, minutes, seconds = str(self.value("AcquisitionTime")).split(":")
        return 3600 * int(hours) + 60 * int(minutes) + float(seconds)

    def distance(self, other: "SidecarImage") -> Distance:
        """How far this image is from another, in session, shim and time."""
        shims = self.value("ShimSetting"), other.value("ShimSetting")
        seconds = math.inf
        with suppress(ValueError):
            seconds = abs(self._seconds_of_day() - other._seconds_of_day())
        return Distance(
            other_session=self.entry.get("ses") != other.entry.get("ses"),
            other_shim=None not in shims and shims[0] != shims[1],
            seconds=seconds,
        )
