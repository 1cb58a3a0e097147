"""Give a fit in a template's space that template's anatomy and atlas."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from ...clinical import freesurfer
from ...clinical.parcellation import Legend, parcellation_at
from ...clinical.underlay import covers, underlay_of
from ...datasets.surroundings import cerebra
from ...datasets.surroundings.templates import Templates
from ...errors import MissingInputError
from ...geometry.grids import Volume
from ...images.spaces import is_template
from ...notices import Code, Notice
from ...records.context import Context
from .fit_space import FitSpace, with_notices


def _shown_on(context: Context, fit_space: FitSpace, name: str, anatomy: Volume | None) -> Context:
    """The context with a template's image under the maps, if there is one that covers them."""
    if not (anatomy and covers(anatomy, fit_space.points)):
        return context
    description = f"the {name} template (not this patient's anatomy)"
    underlay = underlay_of(description, anatomy, fit_space.points)
    return replace(context, underlay=replace(underlay, template=name))


def _named_by(
    context: Context, fit_space: FitSpace, name: str, labels: Volume, legend: Legend
) -> Context:
    """The context with an atlas's names of the fitted voxels."""
    parcellation = parcellation_at(name, labels, legend, fit_space.points, fit_space.data.fine)
    gyri = parcellation.gyri
    return replace(context, atlas=gyri and replace(gyri, covered=parcellation.covered))


def _from_templateflow(context: Context, fit_space: FitSpace, space: str) -> Context:
    templates = Templates(space)
    if not context.underlay:
        context = _shown_on(context, fit_space, space, templates.anatomy())
    if atlas := templates.atlas():
        name, image, names = atlas
        image = replace(image, data=np.rint(image.data).astype(np.int16))
        context = _named_by(context, fit_space, name, image, Legend(names, names, True))
    return context


def _from_package(context: Context, fit_space: FitSpace) -> Context:
    """The installed template and atlas stand in for what a map in MNI space still lacks."""
    if not context.underlay:
        context = _shown_on(context, fit_space, cerebra.TEMPLATE, cerebra.read_template())
    if not (context.atlas or context.regions):
        legend = Legend(freesurfer.NAMES, freesurfer.PLAIN, atlas=True)
        context = _named_by(context, fit_space, cerebra.NAME, cerebra.read_atlas(), legend)
    return context


def with_template(context: Context, fit_space: FitSpace, space: str | None) -> Context:
    """The context with a template's image and atlas, if the maps lie in a template's space.

    ``space`` is the label that the caller gave, if any. Only for that is TemplateFlow asked.
    """
    if space and is_template(space):
        context = _from_templateflow(context, fit_space, space)
    is_complete = context.underlay and context.regions
    if not (is_complete or fit_space.stored or context.placement.orientation_doubt):
        with suppress(MissingInputError):  # This install may have no atlas.
            if cerebra.lies_on_atlas(fit_space.label(context), fit_space.data.fine):
                context = _from_package(context, fit_space)
    parts = {"template": context.underlay, "atlas": context.atlas}
    missing = [name for name, part in parts.items() if not part]
    if not (missing and is_template(space)):
        return context
    text = (
        f"TemplateFlow could not supply the {' or '.join(missing)} for {space} (no network and "
        "nothing cached, or none exists), so the report does without."
    )
    return with_notices(context, [], Notice(Code.NO_TEMPLATE, text))
