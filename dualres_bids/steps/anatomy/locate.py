"""Place the fit in the patient: anatomy, lesion, midline, region and atlas."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from ...clinical.laterality import Midline, find_midline
from ...clinical.sides import is_lopsided
from ...clinical.underlay import covers, underlay_of
from ...files import PathLike
from ...geometry.grids import Array, Volume, apply_affine
from ...images.nifti import Image, read_companion
from ...images.spaces import (
    is_centred,
)
from ...notices import Code
from ...records.context import Context, Hemispheres, Lesion, MidlineInfo, Withheld
from ...records.inputs import Prepared
from ...records.quality import Registration
from ...records.store import load, load_context, save
from ...resources import workers_for
from .. import Results
from ..fit.expected_region import with_expected
from .fit_space import FitSpace, Surroundings, is_shown, underlay_of_anatomy, with_notices
from .gyri_at_voxels import with_cortex
from .lesion_and_regions import with_lesion, with_parcellation, with_region
from .other_anatomy import read_other_anatomy
from .shown_anatomy import with_anatomy
from .template_space import with_template


def _read_reference(data: Prepared, given: Surroundings) -> Volume | None:
    """The fine run's reference image in the common space, if one is given."""
    path = given.reference
    if given.references:
        fine_number = data.numbers[0] if data.numbers else 0
        path = given.references[fine_number]
    if not path:
        return None
    return read_companion(path, data.header.xform).volume.moved(data.placement.matrix)


def _stored_reference(context: Context) -> Volume | None:
    """The reference image that a stored context holds, under the maps or beside the anatomy."""
    is_underlay = context.underlay and context.underlay.is_reference
    image = context.underlay if is_underlay else context.reference
    return Volume(image.data.astype(np.float32), image.data > 0, image.affine) if image else None


def _hemispheres(
    fit_space: FitSpace, space: str | None, given: Surroundings
) -> Hemispheres | Withheld:
    """Each fitted voxel's side of the midline, or the reason why no side can be named."""
    data = fit_space.data
    given_x = None if given.midline == "none" else given.midline
    if data.placement.orientation_doubt:
        return Withheld(data.placement.orientation_doubt)
    plane: Midline | str = Midline(np.array([1.0, 0, 0]), given_x or 0.0)
    if given_x is not None:
        source = f"given as x = {given_x:g} mm"
    elif is_centred(space):
        source = "that of the template"
    else:
        plane = find_midline(data.field, data.fine.affine)
        source = "estimated from the brain mask"
    if isinstance(plane, str):  # It is the reason why none was found.
        return Withheld(plane)
    sides = plane.sides(fit_space.points)
    if is_lopsided(sides):
        return Withheld("the images cover one hemisphere far more than the other")
    return Hemispheres(MidlineInfo(plane.normal.tolist(), plane.offset, source), sides)


def _new_context(fit_space: FitSpace, given: Surroundings) -> Context:
    """A new fit's context, with its hemispheres and any fault of its runs' registration."""
    data = fit_space.data
    registration = load(given.registration_file, Registration) if given.registration_file else None
    placement = data.placement
    if registration:
        left_out = {run.run for run in data.left_out or ()}
        if registration.unplaced and left_out.issuperset(registration.unplaced):
            registration = Registration("", registration.likeness)  # The fault went with them.
        placement = replace(placement, fault=placement.fault or registration.fault)
    return Context(
        data.geometry_checksum(),
        given.space,
        _hemispheres(fit_space, given.space, given),
        placement,
        space_named=given.space_named,
        registration=registration,
    )


def _with_images(context: Context, fit_space: FitSpace, given: Surroundings) -> Context:
    """The context with the images under the maps, and with the names of their gyri.

    The anatomy comes first. Without it, the maps are shown on the reference image, or a template.
    """
    anatomy = fit_space.anatomy
    others = fit_space.other_anatomy
    reference = fit_space.reference
    if not given.names:
        context = with_notices(replace(context, cortex=None), [Code.NAMES_WITHHELD])
    if anatomy and not given.same_anat:
        context = with_anatomy(context, fit_space, anatomy, given.registered)
    elif anatomy and fit_space.labelled and is_shown(context, anatomy):
        context = with_notices(context, [Code.NAMES_WITHHELD])
        context = with_cortex(context, fit_space, anatomy, fit_space.labelled)
    if anatomy and others and is_shown(context, anatomy):
        context = replace(context, other_anatomy=others)
        context = with_notices(context, [Code.OTHER_ANATOMY_UNUSED], *others.notices)
    if reference and not context.underlay and covers(reference, fit_space.points):
        underlay = underlay_of("the BOLD reference image", reference, fit_space.points)
        context = replace(context, underlay=replace(underlay, is_reference=True))
    if not context.placement.anatomy_doubt:
        context = with_template(context, fit_space, given.space)
    return context


def _widened_to_lesion(context: Context, lesion: Lesion, points: Array, anatomy: Image) -> Context:
    """The context with an underlay that also holds a lesion beyond the fitted ``points``."""
    lesion_points = apply_affine(lesion.affine, np.argwhere(lesion.mask))
    within_bounds = (lesion_points >= points.min(axis=0)) & (lesion_points <= points.max(axis=0))
    if within_bounds.all():
        return context
    all_points = np.concatenate([points, lesion_points])
    return replace(context, underlay=underlay_of_anatomy(anatomy, anatomy.volume, all_points))


def _with_masks(context: Context, fit_space: FitSpace, given: Surroundings) -> Context:
    """The context with the given lesion, region of laterality and parcellation."""
    anatomy = fit_space.anatomy
    if given.lesion_mask:
        context = with_lesion(context, fit_space, given.lesion_mask, given)
    context = with_notices(context, [], *given.lesion_notices, role="lesion")
    if anatomy and context.lesion and is_shown(context, anatomy):
        context = _widened_to_lesion(context, context.lesion, fit_space.points, anatomy)
    if given.laterality_mask:
        context = with_region(context, fit_space, given.laterality_mask)
    if given.parcellation:
        context = with_parcellation(
            context, fit_space, given.parcellation, given.parcellation_found
        )
    return context


def locate_anatomy(
    data_file: PathLike,
    out_dir: Path,
    given: Surroundings,
    context_file: PathLike | None = None,
    labelled_file: PathLike | None = None,
    other_anatomy_file: PathLike | None = None,
) -> Results:
    """Write the `Context` of prepared images or of a stored fit.

    With a ``context_file``, that context is amended: whatever is not ``given`` stays as it was.
    """
    data = load(data_file, Prepared)
    points = apply_affine(data.fine.affine, np.argwhere(data.field))
    with workers_for(1):
        anatomy = read_companion(given.anat, data.header.xform) if given.anat else None
        reference = _read_reference(data, given)
        fit_space = FitSpace(
            data=data,
            points=points,
            anatomy=anatomy,
            reference=reference,
            stored=bool(context_file),
            labelled=labelled_file,
            other_anatomy=read_other_anatomy(other_anatomy_file, anatomy),
        )
        if context_file:
            context = load_context(context_file, data)
            fit_space = replace(fit_space, reference=reference or _stored_reference(context))
        else:
            context = _new_context(fit_space, given)
        if given.midline is not None:
            hemispheres = _hemispheres(fit_space, context.space, given)
            by_user = given.midline != "none"
            context = replace(context, hemispheres=hemispheres, midline_given=by_user)
        context = _with_images(context, fit_space, given)
        context = _with_masks(context, fit_space, given)
    context = with_expected(context, data)
    return {"context": save(out_dir / "context.npz", context), "notices": context.notices}
