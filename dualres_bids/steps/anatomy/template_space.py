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
from .fit_space import Site, renoticed


def _shown_on(context: Context, site: Site, name: str, anatomy: Volume | None) -> Context:
    if not (anatomy and covers(anatomy, site.points)):
        return context
    description = f"the {name} template (not this patient's anatomy)"
    return replace(context, underlay=underlay_of(description, anatomy, site.points))


def _named_by(context: Context, site: Site, name: str, labels: Volume, legend: Legend) -> Context:
    parts = parcellation_at(name, labels, legend, site.points, site.data.fine)
    return replace(context, atlas=parts.gyri and replace(parts.gyri, covered=parts.covered))


def _from_templateflow(context: Context, site: Site, space: str) -> Context:
    templates = Templates(space)
    if not context.underlay:
        context = _shown_on(context, site, space, templates.anatomy())
    if atlas := templates.atlas():
        name, image, names = atlas
        image = replace(image, data=np.rint(image.data).astype(np.int16))
        context = _named_by(context, site, name, image, Legend(names, names, True))
    return context


def _from_package(context: Context, site: Site) -> Context:
    """The installed template and atlas stand in for what a map in MNI space still lacks."""
    if not context.underlay:
        context = _shown_on(context, site, cerebra.TEMPLATE, cerebra.read_template())
    if not (context.atlas or context.regions):
        legend = Legend(freesurfer.NAMES, freesurfer.PLAIN, atlas=True)
        context = _named_by(context, site, cerebra.NAME, cerebra.read_atlas(), legend)
    return context


def with_template(context: Context, site: Site, space: str | None) -> Context:
    """The context with what a template has, if the maps lie in one. The user may name its space."""
    if space and is_template(space):
        context = _from_templateflow(context, site, space)
    lacks_some = not (context.underlay and context.regions)
    if lacks_some and not (site.stored or context.placement.orientation_doubt):
        with suppress(MissingInputError):
            if cerebra.lies_on_atlas(site.space(context), site.data.fine):
                context = _from_package(context, site)
    parts = {"template": context.underlay, "atlas": context.atlas}
    missing = [name for name, part in parts.items() if not part]
    if not (missing and is_template(space)):
        return context
    text = (
        f"TemplateFlow could not supply the {' or '.join(missing)} for {space} (no network and "
        "nothing cached, or none exists), so the report does without."
    )
    return renoticed(context, [], Notice(Code.NO_TEMPLATE, text))
