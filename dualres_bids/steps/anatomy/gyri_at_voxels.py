"""Give a fit's voxels what the atlas shows of the anatomy that they lie on."""

from dataclasses import replace

import numpy as np

from ...clinical import freesurfer
from ...clinical.cortex import Brain, midline_of
from ...clinical.gyri import UNMATCHED
from ...clinical.laterality import Midline
from ...clinical.parcellation import Legend, parcellation_at
from ...clinical.sides import is_lopsided
from ...datasets.surroundings import cerebra
from ...errors import DataError
from ...files import PathLike
from ...images.nifti import Image
from ...records.context import Context, Cortex, Hemispheres, MidlineInfo
from ...records.labelled import Labelled, checksum_of
from ...records.store import load
from .fit_space import FitSpace, with_notices


def _cortex(brain: Brain, fit_space: FitSpace) -> Cortex:
    """Each fitted voxel's gyrus, side, depth and position in the template."""
    labels = replace(brain.labels, data=brain.labels.data.astype(np.int16))  # Stored as reals.
    legend = Legend(freesurfer.NAMES, freesurfer.PLAIN, atlas=True, thin=False)
    points = fit_space.points
    parcellation = parcellation_at(cerebra.NAME, labels, legend, points, fit_space.data.fine)
    template_points = brain.warp.to_template(points)
    doubts = brain.doubts_at(points)
    # Unmatched gyri lose their names. The regions of laterality stay whole, so that no side loses
    # voxels.
    if gyri := parcellation.gyri:
        matched = freesurfer.without_names(gyri.labels, doubts & UNMATCHED > 0)
        gyri = replace(gyri, labels=matched, names=freesurfer.OUR_PLAIN)
        parcellation = replace(parcellation, gyri=gyri)
    sides = Midline(np.array([1.0, 0, 0]), 0.0).sides(template_points)
    plane = midline_of(brain.warp)
    midline = MidlineInfo(plane.normal.tolist(), plane.offset, "that of the anatomical image")
    return Cortex(
        likeness=round(brain.likeness, 3),
        parcellation=replace(parcellation, sides=sides * (parcellation.regions > 0)),
        hemispheres=None if is_lopsided(sides) else Hemispheres(midline, sides),
        template=template_points.astype(np.float16),
        depth=brain.depth_at(points).astype(np.float16),
        doubts=doubts,
        views=brain.views,
    )


def with_cortex(context: Context, fit_space: FitSpace, anatomy: Image, path: PathLike) -> Context:
    """The context with the `Labelled` record of ``anatomy``, which its maps are shown on."""
    labelled = load(path, Labelled)
    if labelled.anatomy != checksum_of(anatomy.volume):
        raise DataError.at(
            path, f"it is not of {anatomy.path.name}; give LabelAnatomy the same image and xform."
        )
    cortex = _cortex(labelled.brain, fit_space) if labelled.brain else None
    return with_notices(replace(context, cortex=cortex), [], *labelled.notices)
