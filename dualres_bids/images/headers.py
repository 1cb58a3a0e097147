"""Which of an image header's geometries to believe."""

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
from .stored import Stored

#: An sform beyond these contradicts the voxel sizes. Registration to a template stays within them.
MAX_STRETCH = 1.38
MAX_SKEW_DEGREES = 20.0
_MILLIMETRES = {1: 1000.0, 3: 0.001}


@dataclass(frozen=True)
class Geometry:
    """Where a file's voxels lie, in its stored axis order.

    ``affine`` is the chosen one of ``forms``. ``doubt`` says why left and right cannot be told,
    or is empty. ``scale`` converts the header's lengths to millimetres. ``code`` is NIfTI's for
    the kind of space.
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
    return bool(np.isfinite(affine).all() and np.linalg.cond(affine[:3, :3]) < 1e4)


def contradicts(affine: Array, zooms: Array) -> bool:
    """Whether a form is too stretched or skewed to be these voxels under any registration."""
    edges = voxel_edges(affine)
    unit = affine[:3, :3] / edges
    skew = np.abs(unit.T @ unit - np.eye(3)).max()
    stretch = np.abs(np.log(edges / zooms)).max()
    return bool(stretch > math.log(MAX_STRETCH) or skew > math.sin(math.radians(MAX_SKEW_DEGREES)))


def _coded_forms(header: AnalyzeHeader) -> dict[str, Array]:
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


def read_geometry(image: Stored, xform: str = HeaderOptions.xform) -> Geometry:
    """Choose between the sform and the qform, and convert to millimetres."""
    header = image.header
    path = image.path
    name = Path(image.path).name
    forms = _coded_forms(header)
    zooms = np.abs(np.nan_to_num(np.array(header["pixdim"][1:4], float), posinf=0, neginf=0))
    zooms[zooms == 0] = 1
    doubt = ""
    faults = {}
    units = int(header["xyzt_units"]) & 7 if isinstance(header, nib.Nifti1Header) else 0
    scale = _MILLIMETRES.get(units, 1.0)
    if scale != 1 and 0.1 <= zooms.max() <= 20:
        scale = 1.0
        faults[Code.UNITS_ASSUMED] = (
            f"{name} gives units that no brain scan has; millimetres were assumed."
        )
    elif units == 0 and zooms.max() < 0.02:
        scale = 1000.0
        faults[Code.UNITS_ASSUMED] = f"{name} gives no units and tiny voxels; metres were assumed."
    to_mm = np.diag([scale, scale, scale, 1.0])
    zooms = zooms * scale
    forms = {key: to_mm @ affine for key, affine in forms.items()}

    chosen = "sform" if xform == "auto" else xform
    if xform != "auto" and xform not in forms:
        raise DataError.at(path, f"the header has no usable {xform}; use --xform auto.")
    if "sform" in forms and contradicts(forms["sform"], zooms):
        doubt = f"the sform of {name} contradicts its voxel sizes"
        if xform == "auto" and "qform" in forms and not contradicts(forms["qform"], zooms):
            chosen = "qform"
        if xform != "qform":
            fault = (
                f"The sform of {name} is skewed or stretched (edges of "
                f"{_sizes(voxel_edges(forms['sform']))} for voxels of {_sizes(zooms)})"
            )
            if chosen == "qform":
                faults[Code.QFORM_USED] = (
                    f"{fault}; the qform was used instead (--xform overrides this)."
                )
            else:
                faults[Code.SFORM_SKEWED] = (
                    f"{fault}; it was used all the same, so distances may be wrong."
                )
    elif len({np.linalg.det(affine) > 0 for affine in forms.values()}) > 1:
        doubt = f"the sform and qform of {name} disagree about left and right"
        faults[Code.FORMS_MIRRORED] = (
            f"The sform and qform of {name} are mirror images; the {chosen} was used."
        )
    elif not forms:
        chosen = "none"
        doubt = f"{name} records no orientation"
        nifti = isinstance(header, nib.Nifti1Header)
        forms["none"] = to_mm @ (header.get_base_affine() if nifti else image.analyze_affine)
        faults[Code.NO_ORIENTATION] = (
            f"{name} has neither an sform nor a qform, so its position and sides are a guess."
        )
    elif chosen not in forms:
        chosen = "qform"
        faults[Code.QFORM_USED] = f"{name} has no usable sform; its qform was used."
    affine = forms[chosen]
    if not _usable(affine) or not 0.02 <= voxel_edges(affine).min() <= 50:
        raise DataError.at(
            path,
            f"the header gives voxels of {_sizes(voxel_edges(affine))}; correct its voxel sizes "
            "and units.",
        )
    kind = int(header[f"{chosen}_code"]) if chosen != "none" else 0
    notices = [Notice(code, message) for code, message in faults.items()]
    return Geometry(image.grid, affine, forms, zooms, scale, doubt, notices, kind)


def peek(path: PathLike, xform: str = HeaderOptions.xform) -> Geometry:
    """The geometry of a map or series, from its header alone."""
    return read_geometry(open_image(path, series=True), xform)
