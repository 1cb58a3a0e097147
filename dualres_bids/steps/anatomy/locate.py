"""Place the fit in the patient: anatomy, lesion, midline, region and atlas."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from ...clinical.laterality import Midline, find_midline
from ...clinical.sides import is_lopsided
from ...clinical.underlay import covers, underlay_of
from ...errors import DataError
from ...files import PathLike
from ...geometry.brain import brain_mask
from ...geometry.grids import Volume, apply_affine
from ...geometry.inside_head import Head
from ...geometry.register_to_anatomy import RegistrationTarget
from ...geometry.rigid import displacement
from ...images.apply_transforms import withholding
from ...images.nifti import Image, read_beside
from ...images.spaces import (
    PATIENT,
    in_words,
    is_anatomical,
    is_centred,
    is_native,
    is_template,
    same_space,
    space_beside,
)
from ...model.checks.inputs import lacks_brain_mask
from ...notices import Code, Notice, about
from ...records.context import AnatomyGrid, Context, Hemispheres, Lesion, MidlineInfo, Withheld
from ...records.inputs import Prepared
from ...records.quality import Registration
from ...records.store import load, load_context, save
from ...resources import workers_for
from .. import Results
from ..fit.expected_region import with_expected
from .fit_space import Site, Surroundings, description_of, is_shown, renoticed
from .gyri_at_voxels import with_cortex
from .lesion_and_regions import with_lesion, with_parcellation, with_region
from .other_anatomy import read_other_anatomy
from .template_space import with_template

#: Another anatomical image may replace the one that raw runs were registered to within this.
_SAME_PLACE_MM = 2.0
_REFERENCE = "the BOLD reference image"
_FIT_AGAIN = "fit again with the right anatomical image"
_ABOUT_ANATOMY = (
    Code.ANATOMY_UNUSED,
    Code.ANATOMY_UNREGISTERED,
    Code.MISPLACED,
    Code.REFERENCE_UNMATCHED,
)


def _stored_reference(context: Context) -> Volume | None:
    shown = context.underlay and context.underlay.description == _REFERENCE
    image = context.underlay if shown else context.reference
    return Volume(image.data.astype(np.float32), image.data > 0, image.affine) if image else None


def _misplacement(context: Context, site: Site, image: Image) -> tuple[str, bool]:
    """Why the maps do not lie on the image, if so; and whether a registration bore that out."""
    fine = site.data.fine
    if context.registration and site.reference:
        brain = replace(site.reference, mask=brain_mask(site.reference))
        found = RegistrationTarget(image.volume).register(brain, [np.eye(4)])
        if not found.trusted:
            cause = "it may be of another person or mirrored"
            return f"the runs cannot be registered to it, so {cause}", False
        error = displacement(fine, found.motion)
        reason = f"the maps lie {error:.0f} mm from where it has the brain"
        return reason if error > _SAME_PLACE_MM else "", True
    verdict = Head(image.volume).judge(
        fine, site.reference, [np.eye(4)], not lacks_brain_mask(fine)
    )
    if not verdict.error:
        return "", verdict.confirmed
    where = f"where {image.path.name} has the brain"
    return f"the maps lie about {verdict.error:.0f} mm from {where}", verdict.confirmed


def _with_anatomy(context: Context, site: Site, image: Image, registered: bool) -> Context:
    data = site.data
    name = image.path.name
    fit = site.space(context)
    own = space_beside(image.path, image.geometry, fit)

    def unused(text: str) -> Context:
        return renoticed(context, _ABOUT_ANATOMY[:2], Notice(Code.ANATOMY_UNUSED, text, name))

    if doubt := image.geometry.doubt or data.placement.header_doubt:
        return unused(
            f"{name} is not used, because {doubt}: the result could land on the wrong side of it."
        )
    if own and fit and not same_space(own, fit) and (is_template(own) or is_template(fit)):
        return unused(
            f"{name} is not used, because it is in {in_words(own)} and the maps are in "
            f"{in_words(fit)}; give an anatomical image of their space."
        )
    if not own and is_template(fit) and not (context.space and context.space_named):
        return unused(
            f"{name} is not used, because the maps are in {in_words(str(fit))} and nothing says "
            "that it is too; if it is, put that template's space-LABEL in its name."
        )
    registered = registered and same_space(own or PATIENT, fit if is_native(fit) else None)
    covered = covers(image.volume, site.points)
    reason, confirmed = (
        _misplacement(context, site, image)
        if data.check_placement and (site.stored or not context.registration)
        else ("", bool(context.registration))
    )
    if reason and site.stored and covered:
        remedy = _FIT_AGAIN if context.registration else "register it to the maps"
        raise DataError.at(image.path, f"{reason}; {remedy}.")
    if reason and not site.stored:
        code = Code.MISPLACED if data.moved_by.transforms else Code.ANATOMY_UNUSED
        notice = Notice(code, f"{name} is not used: {reason}, {withholding(registered)}", name)
        placement = replace(context.placement, mismatch=reason, spoils_sides=registered)
        return renoticed(replace(context, placement=placement), [], notice)
    if not covered:
        return unused(
            f"{name} does not cover the functional images, so it is not shown; register them to it."
        )
    underlay = underlay_of(description_of(image), image.volume, site.points)
    reference = context.reference
    if site.reference and not reference:
        reference = underlay_of("", site.reference, site.points)
    placement = replace(context.placement, mismatch="", tie=None)
    grid = None
    notices = []
    if not registered:
        text = (
            f"No transform leads from the functional images to {name}; the overlay and any lesion "
            "distance rest on scanner coordinates alone, and no label map is written on that grid. "
            "Give the transforms, or maps in its space."
        )
        notices.append(Notice(Code.ANATOMY_UNREGISTERED, text))
    elif is_anatomical(context.space) or is_native(context.space):
        grid = AnatomyGrid(image.frame, image.volume.mask.shape, image.volume.affine)
        placement = replace(
            placement, tie="image" if confirmed or context.registration else "outline"
        )
        if site.reference and data.check_placement and not confirmed:
            text = (
                f"The BOLD reference image could not be matched to {name}, so one of them may be "
                "mirrored or of another person; compare the two in the report."
            )
            notices.append(Notice(Code.REFERENCE_UNMATCHED, text))
    if not data.check_placement:
        text = f"The placement of the maps on {name} was not checked; look at it in the report."
        notices.append(Notice(Code.PLACEMENT_UNCHECKED, text))
    context = replace(
        context,
        underlay=underlay,
        reference=reference,
        anatomy=grid,
        placement=placement,
        cortex=None,
    )
    outdated = *_ABOUT_ANATOMY, Code.PLACEMENT_UNCHECKED, Code.NAMES_WITHHELD
    context = renoticed(context, outdated, *about(notices, name))
    return with_cortex(context, site, image, site.labelled) if site.labelled else context


def _hemispheres(site: Site, space: str | None, given: Surroundings) -> Hemispheres | Withheld:
    data = site.data
    midline = None if given.midline == "none" else given.midline
    if data.placement.orientation_doubt:
        return Withheld(data.placement.orientation_doubt)
    plane: Midline | str = Midline(np.array([1.0, 0, 0]), midline or 0.0)
    source = "that of the template" if midline is None else f"given as x = {midline:g} mm"
    if midline is None and not is_centred(space):
        plane = find_midline(data.field, data.fine.affine)
        source = "estimated from the brain mask"
    if isinstance(plane, str):
        return Withheld(plane)
    sides = plane.sides(site.points)
    if is_lopsided(sides):
        return Withheld("the images cover one hemisphere far more than the other")
    return Hemispheres(MidlineInfo(plane.normal.tolist(), plane.offset, source), sides)


def _new_context(site: Site, given: Surroundings) -> Context:
    registration = load(given.registration_file, Registration) if given.registration_file else None
    placement = site.data.placement
    if registration:
        left_out = {each.run for each in site.data.left_out or ()}
        if registration.unplaced and left_out.issuperset(registration.unplaced):
            registration = Registration("", registration.likeness)
        placement = replace(placement, fault=placement.fault or registration.fault)
    return Context(
        site.data.geometry_checksum(),
        given.space,
        _hemispheres(site, given.space, given),
        placement,
        space_named=given.space_named,
        registration=registration,
    )


def _beside_anatomy(context: Context, site: Site, image: Image, registered: bool) -> Context:
    """As `_with_anatomy`; but after a fault the image only shows what was rejected."""
    if not (fault := context.placement.fault):
        return _with_anatomy(context, site, image, registered)
    if site.stored:
        text = f"{image.path.name} is not used, since {fault}; {_FIT_AGAIN}."
        return renoticed(
            context, [Code.ANATOMY_UNUSED], Notice(Code.ANATOMY_UNUSED, text, image.path.name)
        )
    if context.registration and context.registration.rejected:
        back = image.volume.moved(np.linalg.inv(context.registration.rejected))
        return replace(context, doubted=underlay_of(description_of(image), back, site.points))
    return context


def _out_to_lesion(context: Context, lesion: Lesion, site: Site, anatomy: Image) -> Context:
    """Show the anatomy around a lesion that lies beyond a slab too."""
    own = apply_affine(lesion.affine, np.argwhere(lesion.mask))
    if ((own >= site.points.min(axis=0)) & (own <= site.points.max(axis=0))).all():
        return context
    points = np.concatenate([site.points, own])
    return replace(context, underlay=underlay_of(description_of(anatomy), anatomy.volume, points))


def locate_anatomy(
    data_file: PathLike,
    out_dir: Path,
    given: Surroundings,
    context_file: PathLike | None = None,
    labelled_file: PathLike | None = None,
    other_anatomy_file: PathLike | None = None,
) -> Results:
    """Write the `Context` of prepared images or of a stored fit, or amend an earlier one."""
    data = load(data_file, Prepared)
    points = apply_affine(data.fine.affine, np.argwhere(data.field))
    xform = data.header.xform
    with workers_for(1):
        anatomy = read_beside(given.anat, xform) if given.anat else None
        path = given.references[(data.numbers or [0])[0]] if given.references else given.reference
        reference = read_beside(path, xform).volume if path else None
        reference = reference and reference.moved(data.placement.matrix)
        others = read_other_anatomy(other_anatomy_file, anatomy)
        site = Site(data, points, anatomy, reference, bool(context_file), labelled_file, others)
        if context_file:
            context = load_context(context_file, data)
            site = replace(site, reference=reference or _stored_reference(context))
        else:
            context = _new_context(site, given)
        if given.midline is not None:
            hemispheres = _hemispheres(site, context.space, given)
            by_user = given.midline != "none"
            context = replace(context, hemispheres=hemispheres, midline_given=by_user)
        if not given.names:
            context = renoticed(replace(context, cortex=None), [Code.NAMES_WITHHELD])
        if anatomy and not given.same_anat:
            context = _beside_anatomy(context, site, anatomy, given.registered)
        elif anatomy and labelled_file and is_shown(context, anatomy):
            context = renoticed(context, [Code.NAMES_WITHHELD])
            context = with_cortex(context, site, anatomy, labelled_file)
        if anatomy and others and is_shown(context, anatomy):
            context = replace(context, other_anatomy=others)
            context = renoticed(context, [Code.OTHER_ANATOMY_UNUSED], *others.notices)
        if site.reference and not context.underlay and covers(site.reference, points):
            underlay = underlay_of(_REFERENCE, site.reference, points)
            context = replace(context, underlay=underlay)
        if not context.placement.anatomy_doubt:
            context = with_template(context, site, given.space)
        if given.lesion_mask:
            context = with_lesion(context, site, given.lesion_mask, given)
        context = renoticed(context, [], *given.lesion_notices, role="lesion")
        if anatomy and context.lesion and is_shown(context, anatomy):
            context = _out_to_lesion(context, context.lesion, site, anatomy)
        if given.laterality_mask:
            context = with_region(context, site, given.laterality_mask)
        if given.parcellation:
            context = with_parcellation(context, site, given.parcellation, given.parcellation_found)
    context = with_expected(context, data)
    return {"context": save(out_dir / "context.npz", context), "notices": context.notices}
