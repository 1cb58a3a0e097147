"""What `fuse` returns."""

import gzip
import json
import logging
import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import nibabel as nib

from ..datasets.layout.paths import FitPaths
from ..errors import ParameterError
from ..exam.console import Console
from ..exam.deciding import DecisionRequest
from ..exam.prefix_fits import decide_under_prefix, report_html, warn_before_new_fit
from ..files import PathLike, scratch, write_bytes
from ..options.commands import ConclusionOptions
from ..records.findings import Summary
from ..records.store import load
from .keywords import command_values

if TYPE_CHECKING:
    import pandas as pd

_LOG = logging.getLogger("dualres_bids")
#: The keywords of `FusionResult.threshold`.
_THRESHOLD_KEYWORDS = {*ConclusionOptions.declared(), "anat", "title", "reject", "accept"}
_THRESHOLD_KEYWORDS -= {"report"}
#: The columns of clusters.tsv that hold text, even where all their cells look like numbers.
_TEXT_COLUMNS = ("gyri", "uncertain_gyri", "atlas_label", "shown_by", "not_shown_by")


class _LoggingConsole(Console):
    """A console that logs warnings, and says nothing else."""

    def warn(self, sentences: Iterable[str], about: str = "") -> None:
        """Log each sentence as a warning."""
        for sentence in sentences:
            _LOG.warning(sentence)


def temporary_paths(folder: Path) -> FitPaths:
    """Return the paths for a fit's files in a temporary ``folder``."""
    return FitPaths(folder / "stored" / "fit")


def _area_arguments(areas: Any) -> list[str]:
    """Return areas' numbers and points as the command line has them. A tuple is one point."""
    if areas is None:
        return []
    if isinstance(areas, tuple):
        return [",".join(map(str, areas))]
    if isinstance(areas, Iterable) and not isinstance(areas, str):
        return [argument for area in areas for argument in _area_arguments(area)]
    return [str(areas)]


class FusionResult:
    """The maps, the marked areas and the warnings of one fit, as `fuse` returns them.

    A result lives in memory, can be pickled, and never changes. Read its `warnings` before you use
    its maps. Grave warnings and cautions also go to the logger `dualres_bids`, which by default
    prints them.

    As the last value of a notebook's cell, a result shows its warnings and its report. The report
    holds a part of the anatomical image, so clear the output before you share the notebook.
    """

    def __init__(self, paths: FitPaths) -> None:
        self._files = {path.name: path.read_bytes() for path in paths.prefix.parent.iterdir()}
        self._summary = load(paths.path("summary"), Summary)
        self._paths = FitPaths(Path(paths.prefix.name))
        for notice in self._summary.notices:
            level = logging.INFO if notice.code.severity == "note" else logging.WARNING
            _LOG.log(level, "%s [%s: %s]", notice.message, notice.code.severity, notice.code.label)

    def _content(self, output: str) -> bytes:
        return self._files[self._paths.path(output).name]

    def _image(self, output: str) -> nib.Nifti1Image:
        return nib.Nifti1Image.from_bytes(gzip.decompress(self._content(output)))

    @contextmanager
    def _on_disk(self) -> Iterator[tuple[Path, FitPaths]]:
        """Write the fit's files to a temporary folder, and yield that folder and their paths."""
        with scratch() as folder:
            paths = temporary_paths(folder)
            for name, content in self._files.items():
                write_bytes(paths.prefix.with_name(name), content)
            yield folder, paths

    @property
    def mean(self) -> nib.Nifti1Image:
        """The posterior mean, on the z scale, as a nibabel image on the high-resolution grid."""
        return self._image("mean")

    @property
    def variance(self) -> nib.Nifti1Image:
        """The posterior variance, as a nibabel image on the grid of `mean`."""
        return self._image("variance")

    @property
    def decision(self) -> nib.Nifti1Image:
        """The tissue to spare, as a nibabel mask on the grid of `mean`.

        It has both activation and deactivation. An empty mask does not mean that nothing must be
        spared; see `warnings`.
        """
        return self._image("decision")

    @property
    def areas(self) -> "pd.DataFrame":
        """A pandas table with a row for each marked area, and the columns of `clusters.tsv`."""
        import pandas as pd  # Slow to import.

        with self._on_disk() as (_, paths):
            types = dict.fromkeys(_TEXT_COLUMNS, str)
            return pd.read_csv(paths.path("clusters"), sep="\t", dtype=types)

    @property
    def warnings(self) -> list[str]:
        """The warnings, as a list of sentences. They must reach whoever reads the maps."""
        return [notice.message for notice in self._summary.notices]

    @property
    def notices(self) -> list[dict[str, str]]:
        """The warnings, as dictionaries with the keys `Code`, `Severity` and `Message`."""
        return self.summary["Notices"]

    @property
    def summary(self) -> dict[str, Any]:
        """The content of `summary.json`, as a dictionary."""
        return json.loads(self._content("summary"))

    def threshold(self, **options: Any) -> "FusionResult":
        """Return a new result with another threshold or other decisions, without sampling again.

        The keywords are the options of `dualres threshold`, with underscores, such as `k1=12` or
        `lesion_mask=image`. What is not given stays as it is in this result.

        `reject` takes marked areas out, and `accept` takes possible areas in. Each takes an area's
        number in the report, a tuple `(x, y, z)` in the report's millimetres, or a list of those.
        """
        with self._on_disk() as (folder, paths):
            values = command_values("threshold", options, _THRESHOLD_KEYWORDS, folder)
            reject = _area_arguments(values.get("reject"))
            accept = _area_arguments(values.get("accept"))
            given = values | {"report": False}
            request = DecisionRequest(given, values.get("title"), reject, accept)
            decide_under_prefix(paths, request, paths, Console())
            return FusionResult(paths)

    def save(self, prefix: PathLike, report: bool = True) -> Path:
        """Write the files of `dualres fit --output PREFIX`, and return the summary's path.

        `prefix` is the start of the files' names, such as `"out/patient"`, and not a folder. An
        earlier fit under it is replaced. With `report=False`, no report is written. `dualres
        threshold` and `dualres export` take the prefix afterwards.
        """
        target = FitPaths(Path(prefix).expanduser().absolute())
        if target.prefix.is_dir() or os.fspath(prefix).endswith((os.sep, ".")):
            raise ParameterError.at(prefix, "a folder is no prefix; write one such as out/patient.")
        with self._on_disk() as (_, paths):
            warn_before_new_fit(target, _LoggingConsole())
            request = DecisionRequest({"report": report})
            return decide_under_prefix(paths, request, target, Console())

    def __repr__(self) -> str:
        summary = self._summary
        grave = sum(notice.code.severity == "grave" for notice in summary.notices)
        return (
            f"<FusionResult: {summary.discoveries} discoveries in {summary.clusters} areas; "
            f"signal: {summary.grade}; warnings: {len(summary.notices)}, of which {grave} grave>"
        )

    @cached_property
    def _html(self) -> str:
        from ..reports.pages.templating import render  # Jinja and Matplotlib are slow to import.

        with self._on_disk() as (_, paths):
            page = report_html(paths)
        return render("notebook.html", line=repr(self), notices=self._summary.notices, page=page)

    def _repr_html_(self) -> str:
        """Return what a notebook shows: the warnings, and the report in a frame."""
        return self._html
