"""Choosing between a header's sform and qform, and converting its units to millimetres."""

import math
from dataclasses import dataclass
from pathlib import Path

import nibabel as nib
import numpy as np
from nibabel import AnalyzeHeader

from ..errors import DataError
from ..files import PathLike
from ..geometry.grids import Array, voxel_edges
from ..notices import Code, Notice
from ..options.stages import HeaderOptions
from .formats import open_image
from .stored import XFORM_UNKNOWN, OpenedImage

# An sform beyond the next two limits contradicts the voxel sizes. They were set by judgement, so
# that a registration to a template stays within them.

#: The factor by which an sform's edge may differ from the voxel size, either way.
_MAX_STRETCH = 1.38
#: The angle by which an sform's axes may depart from right angles.
_MAX_SKEW_DEGREES = 20.0

#: The millimetres in a metre and in a micron, by NIfTI's codes of those units.
_MM_PER_UNIT = {1: 1000.0, 3: 0.001}
#: A brain scan's largest voxel size lies in this range, so such numbers are mm whatever the unit.
_USUAL_VOXEL_MM = 0.1, 20
#: An image whose smallest voxel size is outside this range is refused.
_POSSIBLE_VOXEL_MM = 0.02, 50
#: A form with a larger condition number is taken as singular.
_MAX_CONDITION = 1e4


@dataclass(frozen=True)
class Geometry:
    """Where a file's voxels lie, in its stored axis order.

    - ``forms`` has the usable affines (4, 4) to RAS millimetres, by name: "sform" and "qform", or a
      guess called "none". ``affine`` is the chosen one, and ``code`` its NIfTI xform code.
    - ``zooms`` (3,) are the voxel sizes in mm, and ``scale`` converts the header's lengths to mm.
    - ``doubt`` says why left and right cannot be told, or is empty.
    """

    shape: tuple[int, int, int]
    affine: Array
    forms: dict[str, Array]
    zooms: Array
    scale: float
    doubt: str
    notices: list[Notice]
    code: int


def _usable(affine: Array) -> bool:
    return bool(np.isfinite(affine).all() and np.linalg.cond(affine[:3, :3]) < _MAX_CONDITION)


def contradicts(affine: Array, zooms: Array) -> bool:
    """Whether a form is too stretched or skewed to be these voxels under any registration."""
    edges = voxel_edges(affine)
    unit = affine[:3, :3] / edges
    skew = np.abs(unit.T @ unit - np.eye(3)).max()
    stretch = np.abs(np.log(edges / zooms)).max()
    is_stretched = stretch > math.log(_MAX_STRETCH)
    is_skewed = skew > math.sin(math.radians(_MAX_SKEW_DEGREES))
    return bool(is_stretched or is_skewed)


def _coded_forms(header: AnalyzeHeader) -> dict[str, Array]:
    """The header's sform and qform, if their codes are set and they are usable."""
    forms = {}
    if isinstance(header, nib.Nifti1Header):
        for name, getter in (("sform", header.get_sform), ("qform", header.get_qform)):
            try:
                affine = getter(coded=True)[0]
            except (ValueError, nib.spatialimages.HeaderDataError):
                continue
            if affine is not None and _usable(affine):
                forms[name] = affine
    return forms


def _sizes(lengths: Array) -> str:
    return " x ".join(f"{length:.3g}" for length in lengths) + " mm"


def _scale_to_mm(header: AnalyzeHeader, zooms: Array, name: str) -> tuple[float, list[Notice]]:
    """The factor from the header's lengths to mm, and a notice if its units were not believed."""
    units = int(header["xyzt_units"]) & 7 if isinstance(header, nib.Nifti1Header) else 0
    scale = _MM_PER_UNIT.get(units, 1.0)
    if scale != 1 and _USUAL_VOXEL_MM[0] <= zooms.max() <= _USUAL_VOXEL_MM[1]:
        message = f"{name} gives units that no brain scan has; millimetres were assumed."
        return 1.0, [Notice(Code.UNITS_ASSUMED, message)]
    if units == 0 and zooms.max() < _POSSIBLE_VOXEL_MM[0]:
        message = f"{name} gives no units and tiny voxels; metres were assumed."
        return 1000.0, [Notice(Code.UNITS_ASSUMED, message)]
    return scale, []


def _form_despite_bad_sform(
    forms: dict[str, Array], zooms: Array, xform: str, name: str
) -> tuple[str, list[Notice]]:
    """The name of the form to use if the sform contradicts the voxel sizes, and the notice."""
    if xform == "qform":
        return "qform", []
    fault = (
        f"The sform of {name} is skewed or stretched (edges of "
        f"{_sizes(voxel_edges(forms['sform']))} for voxels of {_sizes(zooms)})"
    )
    if xform == "auto" and "qform" in forms and not contradicts(forms["qform"], zooms):
        message = f"{fault}; the qform was used instead (--xform overrides this)."
        return "qform", [Notice(Code.QFORM_USED, message)]
    message = f"{fault}; it was used all the same, so distances may be wrong."
    return "sform", [Notice(Code.SFORM_SKEWED, message)]


def _choose_form(
    forms: dict[str, Array], zooms: Array, xform: str, name: str
) -> tuple[str, str, list[Notice]]:
    """The name of the form to use, any doubt about left and right, and the notices.

    The name is "none" if there are no ``forms``.
    """
    if not forms:
        message = f"{name} has neither an sform nor a qform, so its position and sides are a guess."
        return "none", f"{name} records no orientation", [Notice(Code.NO_ORIENTATION, message)]
    if "sform" in forms and contradicts(forms["sform"], zooms):
        chosen, notices = _form_despite_bad_sform(forms, zooms, xform, name)
        return chosen, f"the sform of {name} contradicts its voxel sizes", notices
    preferred = "sform" if xform == "auto" else xform
    handedness = {np.linalg.det(affine) > 0 for affine in forms.values()}
    if len(handedness) > 1:
        doubt = f"the sform and qform of {name} disagree about left and right"
        message = f"The sform and qform of {name} are mirror images; the {preferred} was used."
        return preferred, doubt, [Notice(Code.FORMS_MIRRORED, message)]
    if preferred not in forms:
        message = f"{name} has no usable sform; its qform was used."
        return "qform", "", [Notice(Code.QFORM_USED, message)]
    return preferred, "", []


def read_geometry(image: OpenedImage, xform: str = HeaderOptions.xform) -> Geometry:
    """Choose between the sform and the qform, and convert to millimetres.

    ``xform`` names the form to use. With "auto", that is the sform unless it is missing or bad.
    """
    header = image.header
    name = Path(image.path).name
    zooms = np.abs(np.nan_to_num(np.array(header["pixdim"][1:4], float), posinf=0, neginf=0))
    zooms[zooms == 0] = 1
    scale, unit_notices = _scale_to_mm(header, zooms, name)
    to_mm = np.diag([scale, scale, scale, 1.0])
    zooms = zooms * scale
    forms = {key: to_mm @ affine for key, affine in _coded_forms(header).items()}
    if xform != "auto" and xform not in forms:
        raise DataError.at(image.path, f"the header has no usable {xform}; use --xform auto.")

    chosen, doubt, form_notices = _choose_form(forms, zooms, xform, name)
    if chosen == "none":
        is_nifti = isinstance(header, nib.Nifti1Header)
        forms["none"] = to_mm @ (header.get_base_affine() if is_nifti else image.analyze_affine)
    affine = forms[chosen]
    smallest, largest = _POSSIBLE_VOXEL_MM
    if not _usable(affine) or not smallest <= voxel_edges(affine).min() <= largest:
        raise DataError.at(
            image.path,
            f"the header gives voxels of {_sizes(voxel_edges(affine))}; correct its voxel sizes "
            "and units.",
        )
    code = XFORM_UNKNOWN if chosen == "none" else int(header[f"{chosen}_code"])
    notices = unit_notices + form_notices
    return Geometry(image.grid, affine, forms, zooms, scale, doubt, notices, code)


def peek(path: PathLike, xform: str = HeaderOptions.xform) -> Geometry:
    """The geometry of a map or series, from its header alone."""
    return read_geometry(open_image(path, series=True), xform)
