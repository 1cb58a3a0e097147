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

_NO_ANATOMY = "the high-resolution z map, as no anatomical image was available"


@dataclass(frozen=True)
class Result:
    """One contrast, without its draws. It has this ``place`` among the patient's fits.

    ``backdrop`` is the image to show it on. ``fit_file`` is what ``dualres threshold`` would take.
    ``given_colour`` is its place in the palette, if its subject has given it one.
    """

    title: str
    marking: Marking
    context: Context
    summary: Summary
    backdrop: Underlay
    place: int = 0
    fit_file: Path | None = None
    given_colour: int | None = None
    #: The z map of standard resolution.
    standard: Volume | None = None

    @classmethod
    def of(cls, title: str, fit: Fit, context: Context, summary: Summary) -> "Result":
        """The result of records that belong together."""
        fine = fit.data.fine
        backdrop = context.underlay
        if not backdrop:
            grey = np.clip(110 + 30 * fine.data / fine.values.std(), 1, 255) * fine.mask
            backdrop = Underlay(_NO_ANATOMY, grey.astype(np.uint8), fine.affine)
        marking = summary.marking_of(fit)
        field = replace(marking.unedited, scores=fit.scores[:0].copy())
        marking = replace(marking, unedited=field)
        standard = fit.data.volumes[fit.data.standard] if fit.data.standard else None
        return cls(title, marking, context, summary, backdrop, standard=standard)

    def warned(self, notices: list[Notice]) -> "Result":
        """The result with more warnings, which come first."""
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
        rest = np.where(self.field.measured, UNCERTAIN, NO_DATA)
        signs = np.where(self.field.mean >= 0, ACTIVATED, DEACTIVATED)
        return np.where(self.marked, signs, rest).astype(np.uint8)

    @cached_property
    def clusters(self) -> list[Array]:
        """The indices of each cluster of the marks, the largest first."""
        return cluster_members(self.field, self.marked)

    @property
    def peak(self) -> int:
        """The index of the strongest voxel, activation coming before deactivation."""
        return int(np.argmax(np.abs(self.field.mean) * (1 + 1e3 * (self.shown == ACTIVATED))))

    @cached_property
    def sides(self) -> list[Side]:
        """As in the summary, which earlier releases wrote without them."""
        areas = self.context.areas if self.summary.has_signal else []
        return [side_of(area, self.field, self.summary.threshold) for area in areas]

    @property
    def of_language(self) -> bool:
        """What the user said of the task, or else what its title says."""
        function = self.context.function
        said = self.summary.provenance.language if self.summary.provenance else None
        if function and function.name.lower() == LANGUAGE.name:  # A site may define its own.
            return True
        if said is not None:
            return said
        return function not in KNOWN.values() and sounds_like_language(self.title)

    @property
    def main_sides(self) -> list[Side]:
        """The sides to mention: the whole brain's, and those of the regions that suit the task.

        Without a function, language areas are for a language task, or by the user's atlas.
        """
        context = self.context
        others = set[str]()
        if not self.of_language and (
            context.function or not (context.parcellation or context.atlas)
        ):
            others |= set(LANGUAGE_REGIONS)
        if context.expected:
            others.add(SENSORIMOTOR)
        if context.expected and self.summary.areas is not None:
            has_area = any(area.expected for area in self.summary.areas)
            others |= set() if has_area else {context.expected.function.cortex}
        return [side for side in self.sides if side.region not in others]

    @property
    def is_outdated(self) -> bool:
        """Whether it is from an earlier run, or was made before the latest decisions."""
        return any(notice.code is Code.OUTDATED for notice in self.summary.notices)

    @property
    def grave(self) -> list[Notice]:
        """The reasons not to use the map."""
        return [notice for notice in self.summary.notices if notice.code.severity == "grave"]

    @property
    def usable(self) -> bool:
        """Whether there is no such reason."""
        return self.summary.has_signal and not self.grave

    @property
    def placement(self) -> Placement:
        """Where the map lies on the anatomy, and how far that is trusted."""
        return self.context.placement


def read_result(
    fit_file: PathLike, context_file: PathLike, summary_file: PathLike, title: str
) -> Result:
    """The result of three stored records. A title that was stored with them comes first."""
    fit = load(fit_file, Fit)
    summary = load(summary_file, Summary)
    context = load_context(context_file, fit.data)
    if summary.peak_score != fit.summary.peak_score:
        raise DataError.at(summary_file, "it belongs to another fit; give that of the same one.")
    title = (summary.provenance and summary.provenance.title) or title
    return Result.of(title, fit, context, summary)


def stored_result(names: FitPaths, place: int, title: str = "") -> Result:
    """A published fit, which goes by ``title`` unless it has one of its own."""
    result = read_result(names.path("fit"), names.path("context"), names.path("summary"), title)
    return replace(result, place=place, fit_file=names.path("fit"))


def told_apart(results: list[Result], as_shown: Callable[[str], str] = str) -> list[Result]:
    """The results with titles that differ ``as_shown``."""
    shown = [as_shown(result.title) for result in results]
    return [
        replace(result, title=f"{result.title} ({k + 1})") if shown.count(shown[k]) > 1 else result
        for k, result in enumerate(results)
    ]


def in_own_colours(results: list[Result]) -> list[Result]:
    """Some results: in the colours of their pages, unless two would share one."""
    given: dict[str, int] = {}
    for k, result in enumerate(results):
        if (colour := PALETTE.index(result.colour)) not in given.values():
            given[str(k)] = colour
    colours = with_colours_for({str(k): each.title for k, each in enumerate(results)}, given)
    return [replace(each, given_colour=colours[str(k)]) for k, each in enumerate(results)]
