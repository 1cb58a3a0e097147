"""Templates and atlases from TemplateFlow. A run never fails for want of one."""

import contextlib
import io
from pathlib import Path
from typing import TYPE_CHECKING

from ...errors import DualresError
from ...geometry.grids import Volume
from ...images.nifti import read_image
from ...images.spaces import template_and_cohort
from ...text import Table, read_table

if TYPE_CHECKING:
    from templateflow import TemplateFlowClient

#: The templates that are fetched when the container image is built.
BUNDLED_SPACES = ("MNI152NLin2009cAsym", "MNI152NLin6Asym")
#: Atlases in the order of preference, with the desc of their image and of their table of names.
_ATLASES = (("HOCPA", "th25", None), ("Schaefer2018", "100Parcels7Networks", "100Parcels7Networks"))
#: How long a download may stall.
_TIMEOUT_SECONDS = 5


def _label_names(table: Table) -> dict[int, str]:
    """Names by the image's values. Older tables count from 0, though 0 is the background."""
    names = dict(zip(map(int, table.numbers("index")), table.columns["name"], strict=True))
    from_zero = names.get(0, "").lower() not in ("", "background", "unknown", "n/a")
    return {index + from_zero: name for index, name in names.items() if index + from_zero}


class Templates:
    """One template's files. After one failed download it tries no other."""

    def __init__(self, space: str) -> None:
        self._space, self._cohort = template_and_cohort(space)
        self._online = True
        self._client: TemplateFlowClient | None = None

    def file(self, **query: str | None) -> Path | None:
        """The file with these entities, from the cache or else from the network."""
        with contextlib.suppress(Exception), contextlib.redirect_stderr(io.StringIO()):
            if self._client is None:
                from templateflow import TemplateFlowClient  # Importing it writes to its home.

                self._client = TemplateFlowClient(timeout=_TIMEOUT_SECONDS)
            listed = sorted(self._client.ls(self._space, **query))
            cached = [path for path in listed if path.exists() and path.stat().st_size]
            if cached or not listed or not self._online:
                return cached[0] if cached else None
            self._online = False  # It stays so if the download fails.
            entities = self._client.cache.layout.parse_file_entities(listed[0])
            finest = {key: entities[key] for key in ("resolution", "cohort") if key in entities}
            try:
                self._client.get(self._space, **query | finest)
            except Exception:
                listed[0].write_bytes(b"")  # Half a download would pass for a cached file.
                raise
            self._online = True
            return listed[0]
        return None

    def _volume(self, **query: str | None) -> Volume | None:
        cohort = {"cohort": self._cohort} if self._cohort else {}
        path = self.file(extension=".nii.gz", **query | cohort)
        with contextlib.suppress(DualresError):
            return read_image(path).volume if path else None
        return None

    def anatomy(self) -> Volume | None:
        """The T1-weighted template."""
        return self._volume(suffix="T1w", desc=None, atlas=None)

    def atlas(self) -> tuple[str, Volume, dict[int, str]] | None:
        """An atlas's name, labels and label names."""
        for name, image, table in _ATLASES:
            listing = self.file(suffix="dseg", extension=".tsv", atlas=name, desc=table)
            labels = self._volume(suffix="dseg", atlas=name, desc=image) if listing else None
            if listing and labels:
                with contextlib.suppress(DualresError, KeyError, ValueError):
                    rows = read_table(listing)
                    return name, labels, _label_names(rows)
        return None


def fetch_bundled() -> None:
    """Fill the cache with what reports use in the common spaces, or fail."""
    for space in BUNDLED_SPACES:
        templates = Templates(space)
        if not (templates.anatomy() and templates.atlas()):
            raise SystemExit(f"The template {space} could not be fetched from TemplateFlow.")
