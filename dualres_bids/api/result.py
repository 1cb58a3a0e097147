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
from ..exam.deciding import Wish
from ..exam.loose import decide_loose, page_of_loose, warn_before_new_fit
from ..files import PathLike, scratch, write_bytes
from ..options.commands import ConclusionOptions
from ..records.findings import Summary
from ..records.store import load
from .keywords import values_of

if TYPE_CHECKING:
    import pandas as pd

_LOG = logging.getLogger("dualres_bids")
_DECISIONS = {*ConclusionOptions.declared(), "anat", "title", "reject", "accept"} - {"report"}


class _Logging(Console):
    def warn(self, sentences: Iterable[str], about: str = "") -> None:
        """As in `Console`."""
        for sentence in sentences:
            _LOG.warning(sentence)


def names_in(folder: Path) -> FitPaths:
    """A place for a fit's files in a temporary ``folder``."""
    return FitPaths(folder / "stored" / "fit")


def _areas(chosen: Any) -> list[str]:
    """Numbers of areas, and points, as the command line has them. A tuple is one point."""
    if isinstance(chosen, tuple):
        return [",".join(map(str, chosen))]
    if isinstance(chosen, Iterable) and not isinstance(chosen, str):
        return [area for each in chosen for area in _areas(each)]
    return [] if chosen is None else [str(chosen)]


class FusionResult:
    """A fit and its decision. It lives in memory, and never changes.

    Warnings that put the map in doubt are also logged, by the logger ``dualres_bids``.
    """

    def __init__(self, names: FitPaths) -> None:
        self._files = {path.name: path.read_bytes() for path in names.prefix.parent.iterdir()}
        self._summary = load(names.path("summary"), Summary)
        self._names = FitPaths(Path(names.prefix.name))
        for notice in self._summary.notices:
            level = logging.INFO if notice.code.severity == "note" else logging.WARNING
            _LOG.log(level, "%s [%s: %s]", notice.message, notice.code.severity, notice.code.label)

    def _content(self, output: str) -> bytes:
        return self._files[self._names.path(output).name]

    def _image(self, output: str) -> nib.Nifti1Image:
        return nib.Nifti1Image.from_bytes(gzip.decompress(self._content(output)))

    @contextmanager
    def _on_disk(self) -> Iterator[tuple[Path, FitPaths]]:
        """A temporary folder, and the fit's files in it."""
        with scratch() as folder:
            names = names_in(folder)
            for name, content in self._files.items():
                write_bytes(names.prefix.with_name(name), content)
            yield folder, names

    @property
    def mean(self) -> nib.Nifti1Image:
        """The posterior mean, on the z scale and the high-resolution grid."""
        return self._image("mean")

    @property
    def variance(self) -> nib.Nifti1Image:
        """The posterior variance."""
        return self._image("variance")

    @property
    def decision(self) -> nib.Nifti1Image:
        """The mask of discoveries of either sign: the tissue to spare."""
        return self._image("decision")

    @property
    def areas(self) -> "pd.DataFrame":
        """A row for each marked area, with the columns of ``clusters.tsv``."""
        import pandas as pd  # Slow to import.

        with self._on_disk() as (_, names):
            text = {"gyri", "uncertain_gyri", "atlas_label", "shown_by", "not_shown_by"}
            return pd.read_csv(names.path("clusters"), sep="\t", dtype=dict.fromkeys(text, str))

    @property
    def warnings(self) -> list[str]:
        """Sentences that must reach whoever reads the maps."""
        return [notice.message for notice in self._summary.notices]

    @property
    def notices(self) -> list[dict[str, str]]:
        """The same warnings, each with its ``Code``, ``Severity`` and ``Message``."""
        return self.summary["Notices"]

    @property
    def summary(self) -> dict[str, Any]:
        """The content of ``summary.json``."""
        return json.loads(self._content("summary"))

    def threshold(self, **options: Any) -> "FusionResult":
        """Decide again without sampling again, and return the new result.

        It takes the options of ``dualres threshold``. Those that are not given stay as they are.
        ``reject`` and ``accept`` take an area's number, a point (x, y, z), or a list of those.
        """
        with self._on_disk() as (folder, names):
            values = values_of("threshold", options, _DECISIONS, folder)
            reject = _areas(values.get("reject"))
            accept = _areas(values.get("accept"))
            wish = Wish(values | {"report": False}, values.get("title"), reject, accept)
            decide_loose(names, wish, names, Console())
            return FusionResult(names)

    def save(self, prefix: PathLike, report: bool = True) -> Path:
        """Write the files of ``dualres fit --output PREFIX``, and return the summary's path."""
        target = FitPaths(Path(prefix).expanduser().absolute())
        if target.prefix.is_dir() or os.fspath(prefix).endswith((os.sep, ".")):
            raise ParameterError.at(prefix, "a folder is no prefix; write one such as out/patient.")
        with self._on_disk() as (_, names):
            warn_before_new_fit(target, _Logging())
            return decide_loose(names, Wish({"report": report}), target, Console())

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

        with self._on_disk() as (_, names):
            page = page_of_loose(names)
        return render("notebook.html", line=repr(self), notices=self._summary.notices, page=page)

    def _repr_html_(self) -> str:
        """What a notebook shows: the warnings, and the report in a frame."""
        return self._html
