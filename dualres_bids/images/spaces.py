"""Which space an image lies in: what a BIDS label means, and what a file says of itself."""

import re
from pathlib import Path

import numpy as np

from ..files import PathLike
from ..geometry.grids import apply_affine, voxel_edges
from .headers import Geometry

_CENTRED = ("mni", "icbm", "ixi", "nihpd", "talairach")
_TEMPLATES = (*_CENTRED, "dhcp", "fsaverage", "nki", "oasis", "pnc", "resilient", "unc")
#: Stand for spaces that a file shows without naming them.
SOME_TEMPLATE = "a template's"
PATIENT = "the patient's own"
_TEMPLATE_CODES = (3, 4, 5)
_TEMPLATE_WORD = r"(?i)(?<![a-z])mni(?![a-z])|\+tlrc"
#: The least and greatest corners between which the grids of FSL, SPM, AFNI and TemplateFlow end.
_TEMPLATE_LOW = np.array([[-99, -135, -80], [-75, -109, -48]])
_TEMPLATE_HIGH = np.array([[75, 73, 83], [99, 99, 117]])


def is_template(space: str | None) -> bool:
    """Whether the label names a standard space rather than one of the subject's own."""
    return space == SOME_TEMPLATE or (space or "").lower().startswith(_TEMPLATES)


def is_centred(space: str | None) -> bool:
    """Whether the midline of that space is known to be x = 0."""
    return (space or "").lower().startswith(_CENTRED)


def is_mni(space: str | None) -> bool:
    """Whether the label names an adult's template with MNI coordinates.

    >>> is_mni("MNI152NLin6Asym"), is_mni("MNI"), is_mni("MNIInfant"), is_mni("Talairach")
    (True, True, False, False)
    """
    return bool(re.match(r"mni(?!infant|pediatric)|icbm|ixi", (space or "").lower()))


def is_anatomical(space: str | None) -> bool:
    """Whether the label means the coordinates of the subject's T1w image."""
    return (space or "").lower() in ("t1w", "anat", "individual")


def is_native(space: str | None) -> bool:
    """Whether the label, or its absence, means the coordinates in which the image was scanned."""
    return (space or "orig").lower() in ("orig", "scanner", "native", "func", "boldref", "run")


def with_cohort(space: str | None, cohort: str | None) -> str | None:
    """One label for a template's cohort, as fMRIPrep has it in the names of transforms.

    >>> with_cohort("MNIInfant", "2"), with_cohort("T1w", None)
    ('MNIInfant+2', 'T1w')
    """
    return f"{space}+{cohort}" if space and cohort and "+" not in space else space


def template_and_cohort(space: str | None) -> tuple[str, str]:
    """The inverse of `with_cohort`, with empty strings for what is absent."""
    template, _, cohort = (space or "").partition("+")
    return template, cohort


def space_in(name: str) -> str | None:
    """The label of a name's ``space-`` entity, with any cohort.

    >>> space_in("sub-01_space-T1w_bold.nii"), space_in("workspace-2.nii")
    ('T1w', None)
    >>> space_in("space-MNIInfant_cohort-2_mask.nii"), space_in("space-MNIInfant+2_mask.nii")
    ('MNIInfant+2', 'MNIInfant+2')
    """
    space = re.search(r"(?:^|_)space-([A-Za-z0-9]+(\+[0-9]+)?)", name)
    cohort = re.search(r"_cohort-([A-Za-z0-9]+)", name)
    return with_cohort(space[1], cohort and cohort[1]) if space else None


def space_asked(text: str) -> tuple[str, str]:
    """The space and the resolution that ``--space`` names, as fMRIPrep's --output-spaces does.

    >>> space_asked("MNIInfant:cohort-2:res-1"), space_asked("T1w")
    (('MNIInfant+2', 'res-1'), ('T1w', ''))
    """
    space, *parts = text.split(":")
    cohorts = [part for part in parts if part.startswith("cohort-")]
    cohort = cohorts[0].removeprefix("cohort-") if cohorts else None
    return str(with_cohort(space, cohort)), ":".join(part for part in parts if part not in cohorts)


def has_template_grid(geometry: Geometry) -> bool:
    """Whether the header's code is a template's, or its box is that of a standard grid."""
    if geometry.code in _TEMPLATE_CODES:
        return True
    affine = geometry.affine
    ends = apply_affine(affine, np.array([[0, 0, 0], geometry.shape]) - [[0], [1]])
    upright = np.allclose(np.abs(affine[:3, :3]).max(axis=0), voxel_edges(affine), atol=1e-4)
    corners = (ends.min(axis=0), _TEMPLATE_LOW), (ends.max(axis=0), _TEMPLATE_HIGH)
    return upright and all(((a <= at) & (at <= b)).all() for at, (a, b) in corners)


def space_of(path: PathLike, geometry: Geometry) -> str | None:
    """The label in a file's name; else `SOME_TEMPLATE` or `PATIENT`; else ``None``, for unknown."""
    name = Path(path).name
    if label := space_in(name):
        return label
    if has_template_grid(geometry) or re.search(_TEMPLATE_WORD, name):
        return SOME_TEMPLATE
    return PATIENT if re.search(r"^sub-[A-Za-z0-9]+_|\+orig", name) else None


def same_space(a: str | None, b: str | None) -> bool:
    """Whether two spaces may be one. An unknown space, ``None``, may be any, as may a cohort."""
    if a is None or b is None:
        return True
    (own, own_cohort), (other, other_cohort) = (template_and_cohort(e.lower()) for e in (a, b))
    if own == other:
        return own_cohort == other_cohort or not (own_cohort and other_cohort)
    if is_template(a) or is_template(b):
        return is_template(a) and is_template(b) and SOME_TEMPLATE in (a, b)
    of_patient = all(each == PATIENT or is_anatomical(each) for each in (a, b))
    return of_patient or (is_native(a) and is_native(b))


def in_words(space: str) -> str:
    """A space, for a message."""
    if space in (SOME_TEMPLATE, PATIENT):
        return f"{space} space"
    return f"space-{space}".replace("+", "_cohort-")


def space_beside(path: PathLike, geometry: Geometry, fit: str | None) -> str | None:
    """As `space_of`, for an anatomical image or mask: its own scanner's space is the anatomy's."""
    space = space_of(path, geometry)
    name = Path(path).name
    # An image that was aligned to the commissures has a template's box, and the patient's name.
    if (
        space == SOME_TEMPLATE
        and fit
        and not is_template(fit)
        and not re.search(_TEMPLATE_WORD, name)
    ):
        return PATIENT if name.startswith("sub-") else space
    return PATIENT if space and is_native(space) and not same_space(space, fit) else space


def mask_doubt(
    path: PathLike, geometry: Geometry, fit: str | None, named: bool
) -> tuple[str, bool]:
    """Why a mask may not lie in the space ``fit``, if so, and whether that rules it out.

    A user who has ``named`` a template's space is taken to give masks in it.
    """
    own = space_beside(path, geometry, fit)
    if own and fit and not same_space(own, fit):
        return (
            f"it is in {in_words(own)} and the maps are in {in_words(fit)}; give it in their "
            "space, with their space-LABEL in its name, or fit maps of its own space"
        ), True
    if own is None and fit and is_template(fit):
        return (
            f"the maps are in {in_words(fit)}, and neither its name nor its header says that it is "
            "too; if it is, put that template's space-LABEL in its name"
        ), not named
    if own and fit is None and is_template(own):
        return f"it is in {in_words(own)}; if the maps are too, say so with --space", False
    return "", False
