"""A finished fit as the patient's page, the PDF and the export show it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np

from ..clinical.clusters import cluster_members
from ..clinical.colours import PALETTE, Colour, preferred_colour, with_colours_for
from ..clinical.edits import Marking
from ..clinical.field import Field
from ..clinical.functions import KNOWN, LANGUAGE
from ..clinical.labels import ACTIVATED, DEACTIVATED, NO_DATA, UNCERTAIN
from ..clinical.parcellation import LANGUAGE_REGIONS, SENSORIMOTOR
from ..clinical.sides import Side, side_of
from ..clinical.underlay import Underlay
from ..datasets.layout.paths import FitPaths
from ..datasets.layout.titles import sounds_like_language
from ..errors import DataError
from ..files import PathLike
from ..geometry.grids import Array, Volume
from ..geometry.placement import Placement
from ..notices import Code, Notice
from .context import Context
from .findings import Summary
from .fit import Fit
from .store import load, load_context

#: The description of the backdrop of a fit that has no underlay.
_NO_ANATOMY = "the high-resolution z map, as no anatomical image was available"


@dataclass(frozen=True)
class Result:
    """One contrast's finished fit, without its draws. This is not stored.

    - ``place`` is its index among the patient's fits.
    - ``backdrop`` is the image to show it on, and ``standard`` the z map of standard resolution.
    - ``fit_file`` is what ``dualres threshold`` would take.
    - ``given_colour`` is its index into `PALETTE`, if its subject has given it one.
    """

    title: str
    marking: Marking
    context: Context
    summary: Summary
    backdrop: Underlay
    place: int = 0
    fit_file: Path | None = None
    given_colour: int | None = None
    standard: Volume | None = None

    @classmethod
    def of(cls, title: str, fit: Fit, context: Context, summary: Summary) -> "Result":
        """Join the records of one fit. Without an underlay, the fine z map is the backdrop."""
        fine = fit.data.fine
        backdrop = context.underlay
        if not backdrop:
            grey = np.clip(110 + 30 * fine.data / fine.values.std(), 1, 255) * fine.mask
            backdrop = Underlay(_NO_ANATOMY, grey.astype(np.uint8), fine.affine)
        marking = summary.marking_of(fit)
        # A view would keep the draws alive, hence the copy.
        without_draws = replace(marking.unedited, scores=fit.scores[:0].copy())
        marking = replace(marking, unedited=without_draws)
        standard = fit.data.volumes[fit.data.standard] if fit.data.standard else None
        return cls(title, marking, context, summary, backdrop, standard=standard)

    def with_notices(self, notices: list[Notice]) -> "Result":
        """A copy that has these ``notices`` before its other warnings."""
        return replace(self, summary=replace(self.summary, notices=notices + self.summary.notices))

    @property
    def colour(self) -> Colour:
        """The task's colour, which is the same wherever it is shown."""
        given = self.given_colour
        return PALETTE[preferred_colour(self.title) if given is None else given]

    @property
    def field(self) -> Field:
        """The posterior, under the saved rule and with the changes by hand."""
        return self.marking.field

    @property
    def marked(self) -> Array:
        """The discoveries (n,) at the saved threshold."""
        return self.marking.marked

    @cached_property
    def shown(self) -> Array:
        """Tissue labels (n,) for pictures: unmarked tissue is uncertain, or lacks fine data."""
        if_unmarked = np.where(self.field.measured, UNCERTAIN, NO_DATA)
        if_marked = np.where(self.field.mean >= 0, ACTIVATED, DEACTIVATED)
        return np.where(self.marked, if_marked, if_unmarked).astype(np.uint8)

    @cached_property
    def clusters(self) -> list[Array]:
        """The indices of each cluster of the marks, the largest first."""
        return cluster_members(self.field, self.marked)

    @property
    def peak(self) -> int:
        """The index of the strongest voxel, activation coming before deactivation."""
        priority = 1 + 1e3 * (self.shown == ACTIVATED)
        return int(np.argmax(np.abs(self.field.mean) * priority))

    @cached_property
    def sides(self) -> list[Side]:
        """Each region's side. It is computed, since the summaries of earlier releases lack it."""
        regions = self.context.laterality_regions if self.summary.has_signal else []
        return [side_of(region, self.field, self.summary.threshold) for region in regions]

    @property
    def is_language_task(self) -> bool:
        """Whether this is a language task: by its function, the user's word, or else its title."""
        function = self.context.function
        declared = self.summary.provenance.language if self.summary.provenance else None
        if function and function.name.lower() == LANGUAGE.name:  # A site may define its own.
            return True
        if declared is not None:
            return declared
        return function not in KNOWN.values() and sounds_like_language(self.title)

    @property
    def main_sides(self) -> list[Side]:
        """The sides to mention: the whole brain's, and those of the regions that suit the task.

        Language areas are mentioned for a language task. They also are for a task without a
        function, if the user's label image or a template's atlas gives them. A function's region
        replaces the sensorimotor cortex, and is left out if none of the areas is expected.
        """
        context = self.context
        omitted = set[str]()
        shows_all_regions = not context.function and (context.parcellation or context.atlas)
        if not (self.is_language_task or shows_all_regions):
            omitted.update(LANGUAGE_REGIONS)
        if context.expected:
            omitted.add(SENSORIMOTOR)
            areas = self.summary.areas
            if areas is not None and not any(area.expected for area in areas):
                omitted.add(context.expected.function.cortex)
        return [side for side in self.sides if side.region not in omitted]

    @property
    def is_outdated(self) -> bool:
        """Whether it is from an earlier run, or was made before the latest decisions."""
        return any(notice.code is Code.OUTDATED for notice in self.summary.notices)

    @property
    def grave(self) -> list[Notice]:
        """The grave warnings, which are reasons not to use the map."""
        return [notice for notice in self.summary.notices if notice.code.severity == "grave"]

    @property
    def usable(self) -> bool:
        """Whether the map has a signal, and no grave warning."""
        return self.summary.has_signal and not self.grave

    @property
    def placement(self) -> Placement:
        """Where the map lies on the anatomy, and how far that is trusted."""
        return self.context.placement


def read_result(
    fit_file: PathLike, context_file: PathLike, summary_file: PathLike, title: str
) -> Result:
    """Load a result from its three records. ``title`` serves unless the summary has one."""
    fit = load(fit_file, Fit)
    summary = load(summary_file, Summary)
    context = load_context(context_file, fit.data)
    if summary.peak_score != fit.summary.peak_score:
        raise DataError.at(summary_file, "it belongs to another fit; give that of the same one.")
    title = (summary.provenance and summary.provenance.title) or title
    return Result.of(title, fit, context, summary)


def stored_result(paths: FitPaths, place: int, title: str = "") -> Result:
    """Load a published fit. ``title`` serves unless its summary has one."""
    result = read_result(paths.path("fit"), paths.path("context"), paths.path("summary"), title)
    return replace(result, place=place, fit_file=paths.path("fit"))


def with_distinct_titles(
    results: list[Result], as_shown: Callable[[str], str] = str
) -> list[Result]:
    """The results, with a number added to each title that is not unique.

    Titles are compared after ``as_shown``, which may shorten them.
    """
    shown = [as_shown(result.title) for result in results]
    return [
        replace(result, title=f"{result.title} ({k + 1})") if shown.count(shown[k]) > 1 else result
        for k, result in enumerate(results)
    ]


def with_distinct_colours(results: list[Result]) -> list[Result]:
    """The results in distinct colours. Each keeps its colour, unless an earlier one has that."""
    kept: dict[str, int] = {}
    for k, result in enumerate(results):
        colour = PALETTE.index(result.colour)
        if colour not in kept.values():
            kept[str(k)] = colour
    titles = {str(k): result.title for k, result in enumerate(results)}
    colours = with_colours_for(titles, kept)
    return [replace(result, given_colour=colours[str(k)]) for k, result in enumerate(results)]
