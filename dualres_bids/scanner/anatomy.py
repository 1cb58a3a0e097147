"""An exam's anatomical series: each one's role, and those that the export goes on."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

from ..datasets.surroundings.anatomy_choice import ENOUGH_COVERAGE, brain_share, is_thick
from ..errors import NothingMatchedError
from ..geometry.brain import enhancement
from ..images.nifti import read_image
from ..images.roles import ROLE_WORDS, Role, says_contrast
from ..notices import Code, Notice
from .exam import Exam, OtherScan
from .kinds import ConvertedSeries, Kind
from .lesion import DrawnLesion
from .lesion_series import AnatomicalSeries, drawn_on
from .protocol import Protocol
from .sections import SeriesSelector

#: The role of each kind of series, unless it has contrast agent or the protocol gives another.
_ROLES: dict[Kind, Role] = {Kind.ANATOMY: "T1w", Kind.FLAIR: "FLAIR", Kind.T2W: "T2w"}
#: With this, a protocol says that no series has a role.
_NO_SERIES = SeriesSelector(patterns=("none",))
#: What operators enter as ContrastBolusAgent where there is none.
_NO_AGENT = r"(?i)[\W0]*|none|no|n/?a|nein|ohne|nativ.*"
#: A series has contrast agent only if over this share of its brain enhances. That lies between the
#: plain images (up to 0.06%) and those with contrast (from 0.10%) of the table other_images in
#: docs/evidence/names.md.
_LEAST_ENHANCEMENT = 0.0008
#: The share must also be over this many times that of the day's first series. Set by judgement.
_ENHANCEMENT_RATIO = 2.0


def _says_contrast(scan: ConvertedSeries) -> bool | None:
    """Whether a series' description or header says that it has contrast agent, or ``None``.

    The description comes first, since an agent is often entered for the whole exam.
    """
    in_description = says_contrast(scan.description)
    if in_description is not None:
        return in_description
    header = scan.series.header
    is_named = not re.fullmatch(_NO_AGENT, str(header.get("ContrastBolusAgent") or ""))
    return True if is_named or header.get("ContrastBolusAgentSequence") else None


def _enhancing_series(scans: Sequence[ConvertedSeries]) -> list[ConvertedSeries]:
    """The T1w series of one day that show contrast agent where the first of them does not."""
    if len(scans) < 2:
        return []
    first, *later = (enhancement(read_image(scan.image.path).volume) for scan in scans)
    least = max(_LEAST_ENHANCEMENT, _ENHANCEMENT_RATIO * first)
    return [scan for scan, share in zip(scans[1:], later, strict=True) if share > least]


@dataclass(frozen=True)
class _Candidates:
    """The whole 3D ``scans`` of an exam whose runs are of this ``day``."""

    scans: list[ConvertedSeries]
    protocol: Protocol
    lesion: DrawnLesion | None
    day: bytes

    def _with_contrast(self) -> list[int]:
        """The labels of the T1w series with contrast agent."""
        t1w = [scan for scan in self.scans if scan.kind is Kind.ANATOMY]
        has_agent_by_label = {scan.series.label: _says_contrast(scan) for scan in t1w}
        sharp = [
            scan
            for scan in t1w
            if self.is_sharp(scan) and scan.series.day == self.day and _is_original(scan)
        ]
        are_told_apart = len({bool(has_agent_by_label[scan.series.label]) for scan in sharp}) > 1
        enhancing = [] if are_told_apart else _enhancing_series(sharp)
        for scan in sharp if enhancing else ():
            if says_contrast(scan.description) is None:
                has_agent_by_label[scan.series.label] = any(scan is other for other in enhancing)
        return [label for label, has_agent in has_agent_by_label.items() if has_agent]

    def _named_as(self, role: Role, selector: SeriesSelector) -> list[int]:
        """The labels of the series that the protocol gives a role.

        A pattern such as *gad* does not make a T1w image of a FLAIR.
        """
        unlike = (Kind.FLAIR, Kind.T2W) if role == "contrast" else ()
        return [
            scan.series.label
            for scan in self.scans
            if scan.is_among(selector) and (selector.numbers or scan.kind not in unlike)
        ]

    @cached_property
    def roles(self) -> dict[int, Role]:
        """The role of each series that has one, by its label. The protocol has the last word."""
        roles = {scan.series.label: _ROLES[scan.kind] for scan in self.scans if scan.kind in _ROLES}
        selectors = self.protocol.roles
        named = {role: self._named_as(role, selector) for role, selector in selectors.items()}
        named = {
            role: labels
            for role, labels in named.items()
            if labels or selectors[role] == _NO_SERIES
        }
        if "contrast" not in named:
            roles |= dict.fromkeys(self._with_contrast(), "contrast")
        for role, labels in named.items():
            roles = {label: other for label, other in roles.items() if other != role}
            roles |= dict.fromkeys(labels, role)
        return roles

    @cached_property
    def _shares(self) -> dict[int, float]:
        return {scan.series.label: brain_share(scan.image.path) for scan in self.scans}

    def is_sharp(self, scan: ConvertedSeries) -> bool:
        """Whether a series shows the whole brain in thin slices."""
        return self._shares[scan.series.label] >= ENOUGH_COVERAGE and not is_thick(scan.image.path)

    def may_have_lesion(self, scan: ConvertedSeries) -> bool:
        """Whether the lesion may be drawn on a series."""
        canvas = AnatomicalSeries.of(
            scan.series.header, scan.image.affine, "", self.roles.get(scan.series.label)
        )
        return bool(self.lesion and drawn_on(self.lesion, [canvas]))

    def of_role(self, *roles: Role) -> list[ConvertedSeries]:
        """The series that have any of these roles."""
        return [scan for scan in self.scans if self.roles.get(scan.series.label) in roles]

    def best(self, scans: Sequence[ConvertedSeries]) -> ConvertedSeries:
        """The most suitable of ``scans``. Of two that are alike, the later is the better repeat."""
        most = max(self._shares[scan.series.label] for scan in scans)

        def merit(scan: ConvertedSeries) -> tuple[object, ...]:
            label = scan.series.label
            return (
                self._shares[label] >= ENOUGH_COVERAGE * most,
                not is_thick(scan.image.path),
                scan.series.day == self.day,
                self.roles.get(label) != "contrast",
                _is_original(scan),
                self.may_have_lesion(scan),
                -round(scan.image.edge, 1),
                label,
            )

        return max(scans, key=merit)


def _is_original(scan: ConvertedSeries) -> bool:
    return scan.image.types.isdisjoint({"DERIVED", "PROJECTION IMAGE"})


def _anatomy(candidates: _Candidates) -> ConvertedSeries | None:
    """The T1w series that suits the atlas and the runs' registration best."""
    selector = candidates.protocol.anatomy
    if not selector:
        t1w = candidates.of_role("T1w", "contrast")
        return candidates.best(t1w) if t1w else None
    wanted = [scan for scan in candidates.scans if scan.is_among(selector)]
    if not wanted:
        raise NothingMatchedError.at(
            candidates.protocol.path,
            "no whole 3D series suits its [anatomy]; check that, or leave it out.",
        )
    return candidates.best(wanted)


def _navigation(
    exam: Exam, candidates: _Candidates, anatomy: ConvertedSeries
) -> list[ConvertedSeries]:
    """The series that the export goes on.

    They are those that the protocol names; else the day's best with contrast; else the anatomy.
    """
    usable = [
        scan
        for scan in candidates.scans
        if scan is anatomy or scan.series.label in candidates.roles
    ]
    if named := [scan for scan in usable if scan.is_among(candidates.protocol.navigation)]:
        return named
    enhanced = [
        scan for scan in candidates.of_role("contrast") if scan.series.day == candidates.day
    ]
    sharp = list(filter(candidates.is_sharp, enhanced))
    usual = candidates.best(sharp) if sharp else anatomy
    if candidates.protocol.navigation:
        text = (
            "No whole T1w, FLAIR or T2w series suits the protocol's navigation, so the export is "
            f"on {usual.name}; check the protocol's [anatomy]."
        )
        headline = f"The series for navigation was not found; the export is on {usual.name}."
        exam.notices.append(Notice(Code.OTHER_ANATOMY_UNUSED, text, headline=headline))
    return [usual]


def _others(exam: Exam, candidates: _Candidates, anatomy: ConvertedSeries) -> list[ConvertedSeries]:
    """The other series to import, in the order of their labels.

    They are those for navigation, the best of each other role, and any under the lesion.
    """
    others = list(exam.navigation)
    for role in ("contrast", "FLAIR", "T2w"):
        of_role = candidates.of_role(role)
        if of_role and not any(scan is used for scan in of_role for used in (anatomy, *others)):
            others.append(candidates.best(of_role))
    under_lesion = [
        scan
        for scan in candidates.scans
        if scan.series.label in candidates.roles and candidates.may_have_lesion(scan)
    ]
    by_label = {scan.series.label: scan for scan in (*others, *under_lesion) if scan is not anatomy}
    return [by_label[label] for label in sorted(by_label)]


def _note_outcomes(exam: Exam, anatomy: ConvertedSeries) -> None:
    """Note what became of each series that has a role."""
    is_anatomy = f"{anatomy.series.number} is the anatomy"
    serving = {exam.anatomy_role: is_anatomy, "T1w": is_anatomy}
    for other in exam.others:
        words = f"{other.scan.series.number} is the {ROLE_WORDS[other.role]}"
        serving.setdefault(other.role, words)
    for other in exam.passed_over:
        exam.pass_over(other.scan, f"series {serving[other.role]}")
    outcomes = {anatomy.series.label: "anatomy"}
    outcomes |= {other.scan.series.label: ROLE_WORDS[other.role] for other in exam.others}
    if exam.others:
        for scan in exam.navigation:
            outcomes[scan.series.label] += ", for navigation"
    exam.outcomes |= outcomes


def assign_anatomy(
    exam: Exam, scans: Sequence[ConvertedSeries], protocol: Protocol, day: bytes
) -> None:
    """Give the exam its anatomy, its other anatomical series, and those for navigation."""
    # A protocol can overrule what a series is; but one that lacks files stays unusable.
    whole_volumes = [
        scan
        for scan in scans
        if scan.images and scan.image.volumes == 1 and scan.image.shape[2] > 1 and not scan.gaps
    ]
    candidates = _Candidates(whole_volumes, protocol, exam.lesion, day)
    anatomy = _anatomy(candidates)
    if not anatomy:
        return
    exam.anatomy = anatomy
    exam.navigation = _navigation(exam, candidates, anatomy)
    roles = candidates.roles
    exam.anatomy_role = roles.get(anatomy.series.label)
    others = _others(exam, candidates, anatomy)
    exam.others = [OtherScan(scan, roles[scan.series.label]) for scan in others]
    used = anatomy, *others
    exam.passed_over = [
        OtherScan(scan, roles[scan.series.label])
        for scan in candidates.scans
        if scan.series.label in roles and not any(scan is other for other in used)
    ]
    _note_outcomes(exam, anatomy)

    for scan in used:
        if scan.series.day != day:
            what = "The anatomy" if scan is anatomy else "An anatomical image"
            text = f"{what}, {scan.name}, is of another day; check that no surgery lies between."
            exam.notices.append(Notice(Code.OTHER_SESSION, text))
