"""What a person chose for a subject. It outlasts every run (docs/clinic/decisions.md)."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TypeVar

from ..clinical.edit_words import tissue_words
from ..clinical.edits import Edit
from ..datasets.layout.index import entities_in
from ..datasets.layout.paths import without_space
from ..files import digest_of_values
from ..images.spaces import is_template, space_in
from ..notices import Notice
from ..options.commands import ConclusionOptions
from ..records.codec import encode

AnyOptions = TypeVar("AnyOptions", bound=ConclusionOptions)

_PENALTIES = "k1", "k2", "t"
#: The options whose values are kept as a fit's decisions.
DECIDABLE = ("rule", *_PENALTIES, "discoveries", "effect", "lesion_margin", "midline", "handedness")
#: The options that give one fit a file. The file is not kept, so a run that lacks it says so.
FILE_OPTIONS = "anat", "laterality_mask", "parcellation"


def decidable(options: ConclusionOptions) -> dict[str, object]:
    """Those of these options that a decision can overrule."""
    return {name: getattr(options, name) for name in DECIDABLE}


def said_in(given: Mapping[str, object]) -> dict[str, object]:
    """What the options that were ``given`` say. New penalties end a fixed count."""
    said = {name: given[name] for name in DECIDABLE if given.get(name) is not None}
    ends_count = said.keys() & _PENALTIES and "discoveries" not in said
    return {**said, "discoveries": None} if ends_count else said


def template_of(key: str) -> str:
    """The template in whose space a fit lies; or nothing, for the patient's own."""
    space = space_in(key) or ""
    return space if is_template(space) else ""


def site_of(key: str) -> str:
    """Fits of one site share a lesion. Surgery may lie between two sessions.

    >>> site_of("sub-1_ses-pre_task-a_space-T1w"), site_of("sub-1_task-a_space-MNI305")
    ('ses-pre', 'space-MNI305')
    """
    parts = {"ses": entities_in(key).get("ses"), "space": template_of(key)}
    return "_".join(f"{name}-{label}" for name, label in parts.items() if label)


@dataclass(frozen=True)
class FitDecisions:
    """The ``options``, the ``title`` and the ``edits`` of one fit.

    The edits and a midline are in the space of ``template``. ``files`` has those `FILE_OPTIONS`
    that `dualres threshold` got.
    """

    options: dict[str, object] = field(default_factory=dict)
    title: str | None = None
    edits: list[Edit] = field(default_factory=list)
    files: list[str] = field(default_factory=list)
    template: str = ""

    @property
    def is_empty(self) -> bool:
        """Whether nothing is decided."""
        return self == FitDecisions(template=self.template)

    @property
    def digest(self) -> str:
        """What changes with all that is applied to a fit."""
        applied = replace(self, files=[], template="")
        return "" if applied.is_empty else digest_of_values(encode(applied))

    def in_space(self, template: str) -> "FitDecisions":
        """Those that hold for a fit in the space of this template, or of none."""
        if template == self.template:
            return self
        options = {name: value for name, value in self.options.items() if name != "midline"}
        return replace(self, options=options, edits=[], template=template)

    def applied_to(self, options: AnyOptions) -> AnyOptions:
        """A run's options, as these overrule them."""
        return replace(options, **self.options)  # type: ignore[arg-type]


@dataclass(frozen=True)
class GivenLesion:
    """The place of our copy of a mask, as ``file``; or no file, if a person said there is none.

    ``source`` says in words where it came from. ``original`` has the digests of the files that were
    given, by their paths unless those tell who the patient is. ``anatomy`` is the digest of the
    image that it was given for. ``frame`` and ``series`` are as in `Drawn`. The ``notices`` are
    the doubts about its place. ``differing`` has the keys of the fits to which an earlier release
    gave another lesion.
    """

    file: str | None
    source: str = ""
    original: dict[str, str] = field(default_factory=dict)
    anatomy: str | None = None
    frame: str | None = None
    series: list[str] = field(default_factory=list)
    notices: list[Notice] = field(default_factory=list)
    differing: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class EditedFindings:
    """The findings in a person's own ``text``, written for the ``maps`` with that digest."""

    text: str
    maps: str


@dataclass
class Decisions:
    """Those of each fit, whatever its space; ``lesions`` by their `site_of`; and the patient's."""

    fits: dict[str, FitDecisions] = field(default_factory=dict)
    lesions: dict[str, GivenLesion] = field(default_factory=dict)
    handedness: str | None = None
    findings: EditedFindings | None = None

    def stored_for(self, key: str) -> FitDecisions:
        """All that was decided for the fit with this key, in any space."""
        return self.fits.get(without_space(key), FitDecisions(template=template_of(key)))

    def own_of(self, key: str) -> FitDecisions:
        """What holds for that fit, and not for the patient's others."""
        return self.stored_for(key).in_space(template_of(key))

    def of(self, key: str) -> FitDecisions:
        """All that holds for that fit."""
        return self._with_handedness(self.own_of(key))

    def _with_handedness(self, decided: FitDecisions) -> FitDecisions:
        of_patient = {"handedness": self.handedness} if self.handedness else {}
        return replace(decided, options=decided.options | of_patient)

    def set(self, key: str, decided: FitDecisions) -> None:
        """Keep a fit's decisions in place of its earlier ones. A handedness holds for all fits."""
        options = dict(decided.options)
        if handedness := options.pop("handedness", None):
            self.handedness = str(handedness)
        self.fits[without_space(key)] = decided = replace(decided, options=options)
        if decided.is_empty:
            del self.fits[without_space(key)]

    def overrule(self, key: str, given: Mapping[str, object]) -> list[str]:
        """Let a run's options replace the decisions that they contradict. Say which they were.

        A handedness is the patient's and not the run's, so it becomes a decision in any case.
        """
        decided = self._with_handedness(self.stored_for(key))
        said = said_in(given)
        changed = {name: said[name] for name in {*decided.options, "handedness"} & said.keys()}
        if "discoveries" in changed:  # A count that ends leaves the penalties to decide.
            changed |= said if decided.options["discoveries"] else {}
        self.set(key, replace(decided, options=decided.options | changed))
        lost = {n: old for n, old in decided.options.items() if old not in (None, said.get(n, old))}
        return options_in_words(lost)

    def give_lesion(self, key: str, lesion: GivenLesion, anatomy: str | None) -> None:
        """Decide the lesion of a fit's site. ``anatomy`` is the digest of the fit's image.

        A lesion that knows its series is checked against that instead.
        """
        watched = lesion.file and not lesion.series
        self.lesions[site_of(key)] = replace(lesion, anatomy=anatomy if watched else None)

    def name_cohort(self, earlier: str, key: str) -> None:
        """Keep the decisions of a fit whose ``earlier`` key lacked the cohort of its ``key``."""
        if (decided := self.stored_for(earlier)).template == template_of(earlier):
            self.set(key, replace(decided, template=template_of(key)))
        if lesion := self.lesions.get(site_of(earlier)):
            self.lesions.setdefault(site_of(key), lesion)

    def lesion_file(self, site: str, root: Path) -> Path | None:
        """Our copy of a site's lesion."""
        lesion = self.lesions.get(site)
        return root / lesion.file if lesion and lesion.file else None


def flag_of(option: str) -> str:
    """An option's name on the command line."""
    return "--" + option.replace("_", "-")


def options_in_words(options: Mapping[str, object]) -> list[str]:
    """Each option that has a value, as it would be typed.

    >>> options_in_words({"k1": 5.0, "discoveries": None, "rule": "areas"})
    ['--k1 5', '--rule areas']
    """
    return [
        f"{flag_of(name)} {value:g}" if isinstance(value, float) else f"{flag_of(name)} {value}"
        for name, value in options.items()
        if value is not None
    ]


def in_words(decided: FitDecisions) -> list[str]:
    """Each of a fit's decisions."""
    words = options_in_words(decided.options)
    words += [f"the title {decided.title!r}"] if decided.title else []
    words += [f"{edit.action} {tissue_words(edit)}" for edit in decided.edits]
    return words + [f"a file given with {flag_of(name)}" for name in decided.files]
