"""Place the region where a task's function is expected in the space of its maps."""

from contextlib import suppress
from dataclasses import replace

from ...clinical.functions import Function, region_in
from ...datasets.surroundings.cerebra import lies_on_atlas, read_atlas
from ...errors import MissingInputError
from ...files import PathLike
from ...geometry.grids import Volume, grid_points, lookup
from ...geometry.warps import Warp
from ...notices import Code, Notice
from ...records.context import Context
from ...records.inputs import Prepared
from ...records.labelled import Labelled
from ...records.store import load
from ..anatomy.fit_space import with_notices


def in_patient(region: Volume, warp: Warp) -> Volume:
    """A region of the template in the patient's space, on the warp's grid."""
    shape = warp.shifts.shape[1:]
    template_points = warp.to_template(grid_points(shape, warp.patient))
    data = lookup(region.data, region.affine, template_points).reshape(shape)
    return Volume(data, data != 0, warp.patient).cropped(1)


def expected_region(
    function: Function, fine: Volume, space: str | None, labelled_file: PathLike | None
) -> tuple[Volume | None, bool]:
    """The region where a function is expected, and whether the labelled anatomy placed it.

    Maps in MNI space need only the atlas. The region is ``None`` if neither can place it.
    """
    with suppress(MissingInputError):  # This install may have no atlas.
        if lies_on_atlas(space, fine):
            return region_in(read_atlas(), function), False
        brain = load(labelled_file, Labelled).brain if labelled_file else None
        if brain:
            return in_patient(region_in(read_atlas(), function), brain.warp), True
    return None, False


def unplaced_notice(function: Function) -> Notice:
    """The warning that the region of this function is not known."""
    message = (
        f"These maps were not fitted with an atlas that shows where the {function.cortex} lies, so "
        f"nothing is said of the area expected for “{function.name}”; fit them again in MNI space "
        "with --space, or with a T1w image that they are registered to and that the atlas fits, "
        "without --no-names."
    )
    return Notice(Code.FUNCTION_UNPLACED, message)


def with_expected(context: Context, data: Prepared) -> Context:
    """The context with the fit's function, and with its region if what placed that is trusted.

    A region that was once trusted stays when the names are only switched off.
    """
    is_placed = bool(context.cortex or context.expected)
    context = replace(context, function=data.function, expected=None)
    context = with_notices(context, [Code.FUNCTION_UNPLACED])
    if not (expected := data.expected):
        return context
    if context.placement.anatomy_doubt or (expected.by_anatomy and not is_placed):
        return with_notices(context, [], unplaced_notice(expected.function))
    return replace(context, expected=expected)
