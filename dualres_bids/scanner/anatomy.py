"""An exam's anatomical series: each one's role, and those that the export goes on."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

from ..datasets.surroundings.choice import ENOUGH, brain_share, is_thick
from ..errors import NothingMatchedError
from ..geometry.brain import enhancement
from ..images.nifti import read_image
from ..images.roles import ROLE_WORDS, Role, says_contrast
from ..notices import Code, Notice
from .canvas import Canvas, drawn_on
from .exam import Exam, OtherScan
from .kinds import ConvertedSeries, Kind
from .lesion import Drawn
from .protocol import Protocol
from .sections import SeriesSelector

_ROLES: dict[Kind, Role] = {Kind.ANATOMY: "T1w", Kind.FLAIR: "FLAIR", Kind.T2W: "T2w"}
_NONE = SeriesSelector(patterns=("none",))
_NO_AGENT = r"(?i)[\W0]*|none|no|n/?a|nein|ohne|nativ.*"
#: A series has contrast if this share of its brain enhances, and so many times an earlier one's.
_LEAST_ENHANCEMENT = 0.0008
_RISE = 2.0


def _says_contrast(scan: ConvertedSeries) -> bool | None:
    """The description comes first, since an agent is often entered for the whole exam."""
    if (said := says_contrast(scan.description)) is not None:
        return said
    header = scan.series.header
    is_named = not re.fullmatch(_NO_AGENT, str(header.get("ContrastBolusAgent") or ""))
    return True if is_named or header.get("ContrastBolusAgentSequence") else None


def _enhancing(scans: Sequence[ConvertedSeries]) -> list[ConvertedSeries]:
    """Those of one day's T1w series that show contrast agent, where the first does not."""
    if len(scans) < 2:
        return []
    first, *later = (enhancement(read_image(scan.image.path).volume) for scan in scans)
    least = max(_LEAST_ENHANCEMENT, _RISE * first)
    return [scan for scan, share in zip(scans[1:], later, strict=True) if share > least]


@dataclass(frozen=True)
class _Candidates:
    """The whole 3D ``scans`` of an exam whose runs are of this ``day``."""

    scans: list[ConvertedSeries]
    protocol: Protocol
    lesion: Drawn | None
    day: bytes

    def _with_contrast(self) -> list[int]:
        """The labels of the T1w series with contrast agent."""
        t1w = [scan for scan in self.scans if scan.kind is Kind.ANATOMY]
        said = {scan.series.label: _says_contrast(scan) for scan in t1w}
        sharp = [
            s for s in t1w if self.is_sharp(s) and s.series.day == self.day and _is_original(s)
        ]
        are_told_apart = len({bool(said[scan.series.label]) for scan in sharp}) > 1
        if not are_told_apart and (enhancing := _enhancing(sharp)):
            for scan in (each for each in sharp if says_contrast(each.description) is None):
                said[scan.series.label] = any(scan is each for each in enhancing)
        return [label for label, has_agent in said.items() if has_agent]

    def _named_as(self, role: Role, choice: SeriesSelector) -> list[int]:
        """A pattern such as *gad* does not make a T1w image of a FLAIR."""
        unlike = (Kind.FLAIR, Kind.T2W) if role == "contrast" else ()
        return [
            scan.series.label
            for scan in self.scans
            if scan.is_among(choice) and (choice.numbers or scan.kind not in unlike)
        ]

    @cached_property
    def roles(self) -> dict[int, Role]:
        """By its label, the role of each series that has one. The site knows best."""
        roles = {s.series.label: _ROLES[s.kind] for s in self.scans if s.kind in _ROLES}
        choices = self.protocol.roles
        named = {role: self._named_as(role, choice) for role, choice in choices.items()}
        named = {role: own for role, own in named.items() if own or choices[role] == _NONE}
        if "contrast" not in named:
            roles |= dict.fromkeys(self._with_contrast(), "contrast")
        for role, labels in named.items():
            roles = {label: own for label, own in roles.items() if own != role}
            roles |= dict.fromkeys(labels, role)
        return roles

    @cached_property
    def _shares(self) -> dict[int, float]:
        return {scan.series.label: brain_share(scan.image.path) for scan in self.scans}

    def is_sharp(self, scan: ConvertedSeries) -> bool:
        """Whether it shows the whole brain in thin slices."""
        return self._shares[scan.series.label] >= ENOUGH and not is_thick(scan.image.path)

    def has_lesion(self, scan: ConvertedSeries) -> bool:
        """Whether the lesion may be drawn on it."""
        canvas = Canvas.of(
            scan.series.header, scan.image.affine, "", self.roles.get(scan.series.label)
        )
        return bool(self.lesion and drawn_on(self.lesion, [canvas]))

    def of_role(self, *roles: Role) -> list[ConvertedSeries]:
        """Those with any of these roles."""
        return [scan for scan in self.scans if self.roles.get(scan.series.label) in roles]

    def best(self, scans: Sequence[ConvertedSeries]) -> ConvertedSeries:
        """Of two that are alike, the later one is taken for a repeat that went better."""
        most = max(self._shares[scan.series.label] for scan in scans)

        def merit(scan: ConvertedSeries) -> tuple[object, ...]:
            label = scan.series.label
            return (
                self._shares[label] >= ENOUGH * most,
                not is_thick(scan.image.path),
                scan.series.day == self.day,
                self.roles.get(label) != "contrast",
                _is_original(scan),
                self.has_lesion(scan),
                -round(scan.image.edge, 1),
                label,
            )

        return max(scans, key=merit)


def _is_original(scan: ConvertedSeries) -> bool:
    return scan.image.types.isdisjoint({"DERIVED", "PROJECTION IMAGE"})


def _anatomy(found: _Candidates) -> ConvertedSeries | None:
    """The T1w series that suits the atlas and the runs' registration best."""
    if not (choice := found.protocol.anatomy):
        t1w = found.of_role("T1w", "contrast")
        return found.best(t1w) if t1w else None
    if not (wanted := [scan for scan in found.scans if scan.is_among(choice)]):
        raise NothingMatchedError.at(
            found.protocol.path,
            "no whole 3D series suits its [anatomy]; check that, or leave it out.",
        )
    return found.best(wanted)


def _navigation(exam: Exam, found: _Candidates, anatomy: ConvertedSeries) -> list[ConvertedSeries]:
    """Those that the protocol names; else the day's sharp series with contrast, or the anatomy."""
    usable = [scan for scan in found.scans if scan is anatomy or scan.series.label in found.roles]
    if named := [scan for scan in usable if scan.is_among(found.protocol.navigation)]:
        return named
    enhanced = [s for s in found.of_role("contrast") if s.series.day == found.day]
    sharp = list(filter(found.is_sharp, enhanced))
    usual = found.best(sharp) if sharp else anatomy
    if found.protocol.navigation:
        text = (
            "No whole T1w, FLAIR or T2w series suits the protocol's navigation, so the export is "
            f"on {usual.name}; check the protocol's [anatomy]."
        )
        headline = f"The series for navigation was not found; the export is on {usual.name}."
        exam.notices.append(Notice(Code.OTHER_ANATOMY_UNUSED, text, headline=headline))
    return [usual]


def _others(exam: Exam, found: _Candidates, anatomy: ConvertedSeries) -> list[ConvertedSeries]:
    """The best of each other role, those for navigation, and any under the lesion."""
    others = list(exam.navigation)
    for role in ("contrast", "FLAIR", "T2w"):
        own = found.of_role(role)
        if own and not any(scan is each for scan in own for each in (anatomy, *others)):
            others.append(found.best(own))
    marked = [s for s in found.scans if s.series.label in found.roles and found.has_lesion(s)]
    once = {scan.series.label: scan for scan in (*others, *marked) if scan is not anatomy}
    return [once[label] for label in sorted(once)]


def assign_anatomy(
    exam: Exam, scans: Sequence[ConvertedSeries], protocol: Protocol, day: bytes
) -> None:
    """Give the exam its anatomy, its other anatomical series, and those for navigation."""
    # A protocol can overrule what a series is; but one that lacks files stays unusable.
    volumes = [s for s in scans if s.images and s.image.volumes == 1 and s.image.shape[2] > 1]
    found = _Candidates([scan for scan in volumes if not scan.gaps], protocol, exam.lesion, day)
    if not (anatomy := _anatomy(found)):
        return
    exam.anatomy, exam.navigation = anatomy, _navigation(exam, found, anatomy)
    exam.anatomy_role = found.roles.get(anatomy.series.label)
    others = _others(exam, found, anatomy)
    exam.others = [OtherScan(scan, found.roles[scan.series.label]) for scan in others]

    unused = (s for s in found.scans if not any(s is each for each in (anatomy, *others)))
    exam.passed_over = [
        OtherScan(scan, role) for scan in unused if (role := found.roles.get(scan.series.label))
    ]

    serving = {found.roles.get(anatomy.series.label): f"{anatomy.series.number} is the anatomy"}
    serving.setdefault("T1w", f"{anatomy.series.number} is the anatomy")
    for each in exam.others:
        serving.setdefault(each.role, f"{each.scan.series.number} is the {ROLE_WORDS[each.role]}")
    for each in exam.passed_over:
        exam.pass_over(each.scan, f"series {serving[each.role]}")
    used = {anatomy.series.label: "anatomy"}
    used |= {each.scan.series.label: ROLE_WORDS[each.role] for each in exam.others}
    for scan in exam.navigation if exam.others else ():
        used[scan.series.label] += ", for navigation"
    exam.fates |= used

    for scan in (each for each in (anatomy, *others) if each.series.day != day):
        what = "The anatomy" if scan is anatomy else "An anatomical image"
        text = f"{what}, {scan.name}, is of another day; check that no surgery lies between."
        exam.notices.append(Notice(Code.OTHER_SESSION, text))
