"""Check that a fit's maps lie on an anatomical image, and if they do, show them on it."""

from dataclasses import replace

import numpy as np

from ...clinical.underlay import covers, underlay_of
from ...errors import DataError
from ...geometry.brain import brain_mask
from ...geometry.inside_head import Head
from ...geometry.register_to_anatomy import RegistrationTarget
from ...geometry.rigid import displacement
from ...images.apply_transforms import withholding
from ...images.nifti import Image
from ...images.spaces import (
    PATIENT,
    companion_space,
    in_words,
    is_anatomical,
    is_native,
    is_template,
    same_space,
)
from ...model.checks.inputs import lacks_brain_mask
from ...notices import Code, Notice, about
from ...records.context import AnatomyGrid, Context
from .fit_space import FitSpace, underlay_of_anatomy, with_notices
from .gyri_at_voxels import with_cortex

#: Another anatomical image may replace the one that raw runs were registered to, if they lie within
#: this of each other. It was set by judgement.
_SAME_PLACE_MM = 2.0
_FIT_AGAIN = "fit again with the right anatomical image"
#: The earlier warnings that go when an image is not used.
_OUTDATED_IF_UNUSED = Code.ANATOMY_UNUSED, Code.ANATOMY_UNREGISTERED
#: The earlier warnings that go when the maps are shown on a new image.
_OUTDATED_IF_SHOWN = (
    *_OUTDATED_IF_UNUSED,
    Code.MISPLACED,
    Code.REFERENCE_UNMATCHED,
    Code.PLACEMENT_UNCHECKED,
    Code.NAMES_WITHHELD,
)


def _header_objection(
    context: Context, fit_space: FitSpace, image: Image, image_space: str | None
) -> str | None:
    """The warning's text, if the headers or the spaces rule out this image."""
    name = image.path.name
    maps_space = fit_space.label(context)
    if doubt := image.geometry.doubt or fit_space.data.placement.header_doubt:
        return (
            f"{name} is not used, because {doubt}: the result could land on the wrong side of it."
        )
    if image_space and maps_space:
        involves_template = is_template(image_space) or is_template(maps_space)
        if involves_template and not same_space(image_space, maps_space):
            return (
                f"{name} is not used, because it is in {in_words(image_space)} and the maps are in "
                f"{in_words(maps_space)}; give an anatomical image of their space."
            )
    user_named_space = context.space and context.space_named
    if not image_space and is_template(maps_space) and not user_named_space:
        return (
            f"{name} is not used, because the maps are in {in_words(str(maps_space))} and nothing "
            "says that it is too; if it is, put that template's space-LABEL in its name."
        )
    return None


def _misplacement(context: Context, fit_space: FitSpace, image: Image) -> tuple[str, bool]:
    """Why the maps do not lie on the image, if so; and whether a registration bore that out."""
    fine = fit_space.data.fine
    reference = fit_space.reference
    if context.registration and reference:
        brain = replace(reference, mask=brain_mask(reference))
        registration = RegistrationTarget(image.volume).register(brain, [np.eye(4)])
        if not registration.trusted:
            cause = "it may be of another person or mirrored"
            return f"the runs cannot be registered to it, so {cause}", False
        error = displacement(fine, registration.motion)
        if error > _SAME_PLACE_MM:
            return f"the maps lie {error:.0f} mm from where it has the brain", True
        return "", True
    verdict = Head(image.volume).judge(fine, reference, [np.eye(4)], not lacks_brain_mask(fine))
    if not verdict.error:
        return "", verdict.confirmed
    where = f"where {image.path.name} has the brain"
    return f"the maps lie about {verdict.error:.0f} mm from {where}", verdict.confirmed


def _unused(context: Context, image: Image, text: str) -> Context:
    notice = Notice(Code.ANATOMY_UNUSED, text, image.path.name)
    return with_notices(context, _OUTDATED_IF_UNUSED, notice)


def _shown_on(
    context: Context, fit_space: FitSpace, image: Image, registered: bool, confirmed: bool
) -> Context:
    """The context with the image under the maps, and with the names of its gyri if it has them.

    Label maps get the image's grid only if the runs are ``registered`` to it, in the patient's own
    space. ``confirmed`` says that a registration bore out the placement.
    """
    check_placement = fit_space.data.check_placement
    name = image.path.name
    underlay = underlay_of_anatomy(image, image.volume, fit_space.points)
    reference = context.reference
    if fit_space.reference and not reference:
        reference = underlay_of("", fit_space.reference, fit_space.points)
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
        by_image = confirmed or context.registration
        placement = replace(placement, tie="image" if by_image else "outline")
        if fit_space.reference and check_placement and not confirmed:
            text = (
                f"The BOLD reference image could not be matched to {name}, so one of them may be "
                "mirrored or of another person; compare the two in the report."
            )
            notices.append(Notice(Code.REFERENCE_UNMATCHED, text))
    if not check_placement:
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
    context = with_notices(context, _OUTDATED_IF_SHOWN, *about(notices, name))
    if fit_space.labelled:
        context = with_cortex(context, fit_space, image, fit_space.labelled)
    return context


def _after_fault(context: Context, fit_space: FitSpace, image: Image) -> Context:
    """After a faulty placement, the image serves only to show a registration that was rejected."""
    name = image.path.name
    if fit_space.stored:
        text = f"{name} is not used, since {context.placement.fault}; {_FIT_AGAIN}."
        return with_notices(context, [Code.ANATOMY_UNUSED], Notice(Code.ANATOMY_UNUSED, text, name))
    if context.registration and context.registration.rejected:
        on_maps = image.volume.moved(np.linalg.inv(context.registration.rejected))
        return replace(context, doubted=underlay_of_anatomy(image, on_maps, fit_space.points))
    return context


def with_anatomy(context: Context, fit_space: FitSpace, image: Image, registered: bool) -> Context:
    """The context with the maps shown on this image, or with a warning that says why they are not.

    ``registered`` is false if only the scanner's coordinates tie the runs to the image. If the maps
    do not lie on an image that covers them, a new fit's placement is in doubt, whereas a stored fit
    refuses the image.
    """
    if context.placement.fault:
        return _after_fault(context, fit_space, image)
    data = fit_space.data
    name = image.path.name
    maps_space = fit_space.label(context)
    image_space = companion_space(image.path, image.geometry, maps_space)
    if objection := _header_objection(context, fit_space, image, image_space):
        return _unused(context, image, objection)
    native_space = maps_space if is_native(maps_space) else None
    registered = registered and same_space(image_space or PATIENT, native_space)
    covered = covers(image.volume, fit_space.points)

    # A new fit of raw runs has just been registered to this very image.
    just_registered = context.registration and not fit_space.stored
    misplacement = ""
    confirmed = bool(context.registration)
    if data.check_placement and not just_registered:
        misplacement, confirmed = _misplacement(context, fit_space, image)
    if misplacement and fit_space.stored and covered:
        remedy = _FIT_AGAIN if context.registration else "register it to the maps"
        raise DataError.at(image.path, f"{misplacement}; {remedy}.")
    if misplacement and not fit_space.stored:
        code = Code.MISPLACED if data.moved_by.transforms else Code.ANATOMY_UNUSED
        text = f"{name} is not used: {misplacement}, {withholding(registered)}"
        placement = replace(context.placement, mismatch=misplacement, spoils_sides=registered)
        return with_notices(replace(context, placement=placement), [], Notice(code, text, name))
    if not covered:
        text = (
            f"{name} does not cover the functional images, so it is not shown; register them to it."
        )
        return _unused(context, image, text)
    return _shown_on(context, fit_space, image, registered, confirmed)
