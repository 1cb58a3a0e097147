"""What a person chose for a subject, saved for all later commands (docs/reference/decisions.md)."""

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

#: The options from which the threshold follows, unless a count of discoveries is fixed.
_PENALTIES = "k1", "k2", "t"
#: The options whose values are kept as a fit's decisions.
DECIDABLE = ("rule", *_PENALTIES, "discoveries", "effect", "lesion_margin", "midline", "handedness")
#: The options that give one fit a file. No copy of the file is kept, so a later command that fits
#: again without the file warns of that.
FILE_OPTIONS = "anat", "laterality_mask", "parcellation"


def decidable(options: ConclusionOptions) -> dict[str, object]:
    """Return the values of the options that a decision can overrule, by their names."""
    return {name: getattr(options, name) for name in DECIDABLE}


def decidable_among(given: Mapping[str, object]) -> dict[str, object]:
    """Return the decidable options among those ``given``.

    If a penalty (k1, k2 or t) is given without ``discoveries``, that is set to ``None``. This
    cancels any fixed count of discoveries, which would take precedence over the penalties.
    """
    options = {name: given[name] for name in DECIDABLE if given.get(name) is not None}
    has_penalties = any(name in options for name in _PENALTIES)
    if has_penalties and "discoveries" not in options:
        options["discoveries"] = None
    return options


def template_of(key: str) -> str:
    """Return the template in whose space a fit lies; empty for the patient's own space."""
    space = space_in(key) or ""
    return space if is_template(space) else ""


def lesion_scope(key: str) -> str:
    """Return a fit's session and template. Fits that agree in both share one lesion.

    Surgery may lie between two sessions. The scope is empty for a fit that has neither.

    >>> lesion_scope("sub-1_ses-pre_task-a_space-T1w"), lesion_scope("sub-1_task-a_space-MNI305")
    ('ses-pre', 'space-MNI305')
    """
    parts = {"ses": entities_in(key).get("ses"), "space": template_of(key)}
    return "_".join(f"{name}-{label}" for name, label in parts.items() if label)


@dataclass(frozen=True)
class FitDecisions:
    """What a person chose for one fit: its ``options``, its ``title`` and the ``edits`` of areas.

    The edits and any midline are in the space of ``template``, which is empty for the patient's
    own. ``files`` has the names of those `FILE_OPTIONS` that were given to `dualres threshold`.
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
        """The digest of all that is applied to a fit; empty if that is nothing."""
        applied = replace(self, files=[], template="")
        return "" if applied.is_empty else digest_of_values(encode(applied))

    def in_space(self, template: str) -> "FitDecisions":
        """Return the decisions that hold in the space of ``template``.

        Edits and a midline are coordinates, so they are dropped in any other space than theirs.
        """
        if template == self.template:
            return self
        options = {name: value for name, value in self.options.items() if name != "midline"}
        return replace(self, options=options, edits=[], template=template)

    def applied_to(self, options: AnyOptions) -> AnyOptions:
        """Return a command's ``options``, overruled by these decisions."""
        return replace(options, **self.options)  # type: ignore[arg-type]


@dataclass(frozen=True)
class GivenLesion:
    """The lesion that a person gave.

    - ``file`` is the path of our copy of the mask as `Owner.place` gives it, or is ``None`` if the
      person said there is none.
    - ``source`` says in words where it came from.
    - ``original`` maps the path of each file that was given to its digest. If a path would identify
      the patient, the digest is the key too.
    - ``anatomy`` is the digest of the anatomical image that it was given for.
    - ``frame`` and ``series`` are the digests of the UIDs of the frame of reference and of the
      series that a DICOM drawing was made on.
    - ``notices`` are the warnings about the lesion's position.
    - ``differing`` has the keys of the fits to which an earlier release gave another lesion.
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
    """The findings as a person wrote them.

    ``text`` has their words. ``maps`` is the `maps_code` of the results that they were written for,
    which shows whether the maps have changed since.
    """

    text: str
    maps: str


@dataclass
class Decisions:
    """All that a person chose for a subject.

    ``fits`` is indexed by each fit's key without its space entity, so that decisions outlast a
    change of space. ``lesions`` is indexed by `lesion_scope`. The ``handedness`` and the
    ``findings`` hold for all fits.
    """

    fits: dict[str, FitDecisions] = field(default_factory=dict)
    lesions: dict[str, GivenLesion] = field(default_factory=dict)
    handedness: str | None = None
    findings: EditedFindings | None = None

    def stored_for(self, key: str) -> FitDecisions:
        """Return all that was decided for the fit with this key, in whatever space."""
        return self.fits.get(without_space(key), FitDecisions(template=template_of(key)))

    def of_fit_only(self, key: str) -> FitDecisions:
        """Return the decisions that hold for a fit in its space, without the handedness."""
        return self.stored_for(key).in_space(template_of(key))

    def of(self, key: str) -> FitDecisions:
        """Return the decisions that hold for a fit in its space, with the handedness."""
        return self._with_handedness(self.of_fit_only(key))

    def _with_handedness(self, decided: FitDecisions) -> FitDecisions:
        of_patient = {"handedness": self.handedness} if self.handedness else {}
        return replace(decided, options=decided.options | of_patient)

    def set(self, key: str, decided: FitDecisions) -> None:
        """Keep a fit's decisions in place of its earlier ones. A handedness holds for all fits."""
        options = dict(decided.options)
        if handedness := options.pop("handedness", None):
            self.handedness = str(handedness)
        decided = replace(decided, options=options)
        if decided.is_empty:
            self.fits.pop(without_space(key), None)
        else:
            self.fits[without_space(key)] = decided

    def overrule(self, key: str, given: Mapping[str, object]) -> list[str]:
        """Let the options ``given`` to a command replace the decisions that they contradict.

        Return the decisions that were replaced, as they would be typed. A given handedness
        describes the patient, so it is saved even if none was decided before.
        """
        decided = self._with_handedness(self.stored_for(key))
        of_run = decidable_among(given)
        changed = {name: of_run[name] for name in {*decided.options, "handedness"} & of_run.keys()}
        if "discoveries" in changed and decided.options["discoveries"]:
            # A saved count of discoveries is replaced or cancelled. All the given options are then
            # saved, since without a count the penalties set the threshold.
            changed |= of_run
        self.set(key, replace(decided, options=decided.options | changed))
        replaced = {
            name: old
            for name, old in decided.options.items()
            if old is not None and name in of_run and of_run[name] != old
        }
        return options_in_words(replaced)

    def give_lesion(self, key: str, lesion: GivenLesion, anatomy: str | None) -> None:
        """Decide the lesion of a fit, and of all that share it.

        ``anatomy`` is the digest of the fit's anatomical image, which is kept to warn if the image
        changes. A lesion that records the DICOM series it was drawn on is checked against that
        series instead.
        """
        watch_anatomy = lesion.file and not lesion.series
        self.lesions[lesion_scope(key)] = replace(
            lesion, anatomy=anatomy if watch_anatomy else None
        )

    def name_cohort(self, earlier: str, key: str) -> None:
        """Carry a fit's decisions and lesion over from its ``earlier`` key to its ``key``.

        An earlier release left the template's cohort out of the key.
        """
        decided = self.stored_for(earlier)
        if decided.template == template_of(earlier):
            self.set(key, replace(decided, template=template_of(key)))
        if lesion := self.lesions.get(lesion_scope(earlier)):
            self.lesions.setdefault(lesion_scope(key), lesion)

    def lesion_file(self, scope: str, root: Path) -> Path | None:
        """Return the path of our copy of the lesion of a `lesion_scope`, if there is one."""
        lesion = self.lesions.get(scope)
        return root / lesion.file if lesion and lesion.file else None


def flag_of(option: str) -> str:
    """Return an option's flag on the command line."""
    return "--" + option.replace("_", "-")


def options_in_words(options: Mapping[str, object]) -> list[str]:
    """Return each option that has a value, as it would be typed.

    >>> options_in_words({"k1": 5.0, "discoveries": None, "rule": "areas"})
    ['--k1 5', '--rule areas']
    """
    return [
        f"{flag_of(name)} {value:g}" if isinstance(value, float) else f"{flag_of(name)} {value}"
        for name, value in options.items()
        if value is not None
    ]


def in_words(decided: FitDecisions) -> list[str]:
    """Return a few words for each of a fit's decisions."""
    words = options_in_words(decided.options)
    if decided.title:
        words.append(f"the title {decided.title!r}")
    words += [f"{edit.action} {tissue_words(edit)}" for edit in decided.edits]
    words += [f"a file given with {flag_of(name)}" for name in decided.files]
    return words
