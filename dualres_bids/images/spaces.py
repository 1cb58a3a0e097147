"""Which space an image lies in: what a BIDS label means, and what a file says of itself."""

import re
from pathlib import Path

import numpy as np

from ..files import PathLike
from ..geometry.grids import Array, apply_affine, voxel_edges
from .headers import Geometry

#: How the labels of templates start whose midline is x = 0.
_CENTRED = ("mni", "icbm", "ixi", "nihpd", "talairach")
#: How the labels of all known templates start.
_TEMPLATES = (*_CENTRED, "dhcp", "fsaverage", "nki", "oasis", "pnc", "resilient", "unc")
#: The label of a template's space that a file shows without naming it.
SOME_TEMPLATE = "a template's"
#: The label of the patient's space, if a file shows that without naming it.
PATIENT = "the patient's own"
#: NIfTI's xform codes of Talairach, MNI and other templates.
_TEMPLATE_CODES = (3, 4, 5)
#: What in a file's name speaks for a template's space.
_TEMPLATE_WORD = r"(?i)(?<![a-z])mni(?![a-z])|\+tlrc"
#: The range in mm of the lowest x, y and z in the template grids of FSL, SPM, AFNI and
#: TemplateFlow.
_LOW_CORNER_RANGE = np.array([[-99, -135, -80], [-75, -109, -48]])
#: The range in mm of the highest x, y and z in those grids.
_HIGH_CORNER_RANGE = np.array([[75, 73, 83], [99, 99, 117]])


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


def _lies_between(point: Array, limits: Array) -> bool:
    """Whether ``point`` (3,) lies in the box between the two corners ``limits`` (2, 3)."""
    return bool(((limits[0] <= point) & (point <= limits[1])).all())


def has_template_grid(geometry: Geometry) -> bool:
    """Whether the header's code is a template's, or its box is that of a standard grid."""
    if geometry.code in _TEMPLATE_CODES:
        return True
    affine = geometry.affine
    corners = apply_affine(affine, np.array([[0, 0, 0], np.subtract(geometry.shape, 1)]))
    is_upright = np.allclose(np.abs(affine[:3, :3]).max(axis=0), voxel_edges(affine), atol=1e-4)
    return (
        is_upright
        and _lies_between(corners.min(axis=0), _LOW_CORNER_RANGE)
        and _lies_between(corners.max(axis=0), _HIGH_CORNER_RANGE)
    )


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
    template_a, cohort_a = template_and_cohort(a.lower())
    template_b, cohort_b = template_and_cohort(b.lower())
    if template_a == template_b:
        return cohort_a == cohort_b or not (cohort_a and cohort_b)
    if is_template(a) or is_template(b):
        return is_template(a) and is_template(b) and SOME_TEMPLATE in (a, b)
    of_patient = all(space == PATIENT or is_anatomical(space) for space in (a, b))
    return of_patient or (is_native(a) and is_native(b))


def in_words(space: str) -> str:
    """The phrase by which a message names a space."""
    if space in (SOME_TEMPLATE, PATIENT):
        return f"{space} space"
    return f"space-{space}".replace("+", "_cohort-")


def companion_space(path: PathLike, geometry: Geometry, fit: str | None) -> str | None:
    """The space of an anatomical image or a mask that goes with maps in the space ``fit``.

    It is `space_of` the file, with two exceptions that both give `PATIENT`. One is a native space
    that is not the maps'. The other is a subject's image that only looks like a template's, beside
    maps that are in no template.
    """
    space = space_of(path, geometry)
    name = Path(path).name
    only_looks_standard = space == SOME_TEMPLATE and not re.search(_TEMPLATE_WORD, name)
    # An image that was aligned to the commissures has a template's box, and the patient's name.
    if only_looks_standard and fit and not is_template(fit):
        return PATIENT if name.startswith("sub-") else space
    if space and is_native(space) and not same_space(space, fit):
        return PATIENT
    return space


def mask_doubt(
    path: PathLike, geometry: Geometry, fit: str | None, named: bool
) -> tuple[str, bool]:
    """Why a mask may not lie in the space ``fit``, if so, and whether that rules it out.

    A user who has ``named`` a template's space is taken to give masks in it.
    """
    space = companion_space(path, geometry, fit)
    if space and fit and not same_space(space, fit):
        return (
            f"it is in {in_words(space)} and the maps are in {in_words(fit)}; give it in their "
            "space, with their space-LABEL in its name, or fit maps of its own space"
        ), True
    if space is None and fit and is_template(fit):
        return (
            f"the maps are in {in_words(fit)}, and neither its name nor its header says that it is "
            "too; if it is, put that template's space-LABEL in its name"
        ), not named
    if space and fit is None and is_template(space):
        return f"it is in {in_words(space)}; if the maps are too, say so with --space", False
    return "", False
