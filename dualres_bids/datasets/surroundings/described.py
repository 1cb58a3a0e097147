"""A raw image with what its sidecars say of its encoding and its purpose."""

import math
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path, PurePosixPath

from ...errors import DualresError
from ...images.headers import peek
from ...preprocess.distortion.shifts import Readout, are_opposed
from ..design.readouts import read_readout
from ..design.timing import Keys, read_keys
from ..layout.index import Entry, Index
from ..layout.paths import stem_of


@dataclass(frozen=True)
class Described:
    """The image ``entry`` of an ``index``."""

    entry: Entry
    index: Index

    @cached_property
    def sidecars(self) -> tuple[Path, ...]:
        """The nearest last."""
        return tuple(e.path for e in self.index.inherited(self.entry, self.entry.suffix, ".json"))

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
        paths = (PurePosixPath(each.replace("\\", "/")) for each in self.listed("IntendedFor"))
        return {stem_of(Path(path.name)) for path in paths}

    @cached_property
    def readout(self) -> Readout:
        """By the stored axes."""
        return read_readout(self.keys, self.entry.path, peek(self.entry.path).shape)

    def opposes(self, other: "Described") -> bool:
        """Whether the encodings are opposed: as recorded, or else by their dir- labels."""
        own, theirs = ((each.readout, peek(each.entry.path).affine) for each in (self, other))
        recorded = self.readout.recorded and other.readout.recorded
        labelled = len({self.entry.get("dir"), other.entry.get("dir")} - {None}) == 2
        return (recorded or labelled) and are_opposed(*own, *theirs)

    def distance(self, other: "Described") -> tuple[bool, bool, float]:
        """Sorts first what has the other's session and shim, and then what is nearest in time."""
        shims = self.value("ShimSetting"), other.value("ShimSetting")
        apart = self.entry.get("ses") != other.entry.get("ses")
        gap = math.inf
        with suppress(ValueError):
            clocks = (str(each.value("AcquisitionTime")).split(":") for each in (self, other))
            a, b = (3600 * int(h) + 60 * int(m) + float(s) for h, m, s in clocks)
            gap = abs(a - b)
        return apart, None not in shims and shims[0] != shims[1], gap
