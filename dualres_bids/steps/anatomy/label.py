"""Name the parts of an anatomical image, by registering an atlas to it (docs/method/names.md)."""

from contextlib import suppress
from functools import partial
from pathlib import Path

import numpy as np
from nibabel.affines import from_matvec

from ...clinical import freesurfer
from ...clinical.cortex import Brain, brain_of
from ...clinical.gyri import UNCERTAIN_NAME, UNCERTAIN_SIDE, UNMATCHED
from ...datasets.layout.paths import ANATOMY_OUTPUTS, table_beside
from ...datasets.surroundings.cerebra import read_atlas, read_template
from ...errors import DualresError, MissingInputError
from ...files import PathLike, write_bytes
from ...geometry.brain import without_speckle
from ...geometry.grids import Volume, lookup, unmask
from ...geometry.register_to_template import MismatchError, register_to_template, without_lesion
from ...geometry.resampling import coarsened, linear_on, nearest_on, refined
from ...images.displacements import write_displacements
from ...images.lesions import read_lesion
from ...images.nifti import Image, read_companion
from ...images.roles import role_in
from ...images.spaces import is_template, space_in
from ...notices import Code, Notice
from ...options.stages import HeaderOptions
from ...records.context import Context
from ...records.labelled import Labelled, checksum_of
from ...records.other_anatomy import OtherAnatomy
from ...records.store import load, save
from ...resources import workers_for
from ...text import to_tsv
from .. import Results
from .lesion_transfer import transfer_of
from .other_anatomy import read_other_anatomy

#: What the values of the image of uncertainties mean.
_UNCERTAINTIES = {1: "name uncertain", 2: "side uncertain", 3: "name and side uncertain"}
#: The grid of the whole template as it is published. The warp's is cut to the brain.
_TEMPLATE_GRID = (193, 229, 193), from_matvec(np.eye(3), (-96, -132, -78))
#: An anatomical image with finer voxels is coarsened towards this size before it is registered.
_WORKING_VOXEL_MM = 1.0


def _read_placed_lesion(
    path: PathLike, transform: PathLike | None, xform: str, others: OtherAnatomy | None
) -> Volume | None:
    """The lesion in the anatomy's space, or ``None`` if it is in another (`locate` warns)."""
    image, outline = read_lesion(path, xform)
    matrix = transfer_of(image, outline, transform, others).matrix
    if matrix is not None:
        return image.volume.cropped(1).moved(matrix)
    is_elsewhere = image.geometry.doubt or is_template(space_in(image.path.name))
    return None if is_elsewhere else image.volume.cropped(1)


def _match_atlas(image: Volume, lesion: Volume | None) -> Brain:
    """Register the atlas to an image without its lesion, or raise a `MismatchError`."""
    template = read_template()
    in_lesion = np.zeros_like(image.mask)
    if lesion:
        in_lesion = nearest_on(lesion.mask, lesion.affine, in_lesion.shape, image.affine)
    image = without_lesion(without_speckle(image), in_lesion)
    registration = register_to_template(image, in_lesion, template)
    return brain_of(image, in_lesion, registration, template, read_atlas())


def _labelled_brain(anatomy: Image, lesion: Volume | None, others: OtherAnatomy | None) -> Brain:
    """Match the atlas to the anatomy, or failing that to another T1w image on its grid."""
    if anatomy.geometry.doubt:
        raise MismatchError(anatomy.geometry.doubt)
    image = coarsened(anatomy.volume, _WORKING_VOXEL_MM)
    try:
        return _match_atlas(image, lesion)
    except MismatchError:
        for other in others.images if others else ():
            picture = other.picture
            if picture and role_in(other.file) in ("T1w", "contrast"):
                other_t1w = Volume(picture.data, picture.data > 0, picture.affine)
                data = linear_on(other_t1w, image.mask.shape, image.affine)
                with suppress(MismatchError):
                    return _match_atlas(Volume(data, data > 0, image.affine), lesion)
        raise


def _remedy(lesion: Volume | None) -> str:
    check = "Check that it is a sharp T1w image of the whole brain, and that its header is right"
    return f"{check}." if lesion else f"{check}; and give a mask of any large lesion."


def _write_outputs(brain: Brain, anatomy: Image, out_dir: Path) -> dict[str, Path]:
    """Write the label images on the anatomy's grid, their tables and the two warps, by name."""
    labels = brain.labels
    warp = brain.warp
    volume = anatomy.volume
    files = {output: out_dir / ending for output, (ending, _) in ANATOMY_OUTPUTS.items()}
    doubts = unmask(brain.doubts_at(labels.points), labels.mask)
    parcellation = freesurfer.without_names(labels.data, doubts & UNMATCHED > 0)
    images = {
        "parcellation": (parcellation, freesurfer.OUR_NAMES),
        "uncertain": (doubts & (UNCERTAIN_NAME | UNCERTAIN_SIDE), _UNCERTAINTIES),
        "brain_mask": (labels.mask, {}),
    }
    for output, (data, legend) in images.items():
        anatomy.frame.write(files[output], refined(data, labels.affine, volume), "dualres")
        if legend:
            rows = [{"index": index, "name": name} for index, name in sorted(legend.items())]
            table = to_tsv(["index", "name"], rows)
            files[f"{output}_table"] = write_bytes(table_beside(files[output]), table)
    # As in ITK, a field lies on the grid that images are moved to, and points to their source.
    fields = {
        "to_template": (warp.to_patient, _TEMPLATE_GRID, warp.template),
        "from_template": (warp.to_template, (volume.mask.shape, volume.affine), warp.patient),
    }
    for output, (to_source, grid, warp_affine) in fields.items():
        is_in_warp = partial(lookup, np.ones(warp.shifts.shape[1:], bool), warp_affine)
        write_displacements(files[output], to_source, grid, is_in_warp)
    return files


def label_anatomy(
    anat: PathLike,
    out_dir: Path,
    options: HeaderOptions,
    lesion_mask: PathLike | None = None,
    lesion_transform: PathLike | None = None,
    lesion_found: bool = False,
    context_file: PathLike | None = None,
    other_anatomy_file: PathLike | None = None,
) -> Results:
    """Write the `Labelled` record, and the `ANATOMY_OUTPUTS` unless names are withheld.

    If the app found the lesion (``lesion_found``) and it cannot be read, it is passed over here,
    and `locate` warns of it. Without a ``lesion_mask``, that of a stored fit's context serves.
    """
    anatomy = read_companion(anat, options.xform)
    lesion = None
    context = load(context_file, Context) if context_file else None
    others = context.other_anatomy if context else None
    others = read_other_anatomy(other_anatomy_file, anatomy) or others
    if lesion_mask and lesion_mask != "none":
        try:
            lesion = _read_placed_lesion(lesion_mask, lesion_transform, options.xform, others)
        except DualresError as error:
            if error.may_pass or not lesion_found:
                raise
    elif not lesion_mask and context and context.lesion:
        lesion = Volume(context.lesion.mask, context.lesion.mask, context.lesion.affine)
    with workers_for(1):
        brain = None
        notices = []
        withheld = "No gyri are named and no surface is shown"
        try:
            brain = _labelled_brain(anatomy, lesion, others)
        except MismatchError as error:
            text = (
                f"{withheld}, because the atlas could not be matched to {anatomy.path.name}: "
                f"{error}. {_remedy(lesion)}"
            )
            notices.append(Notice(Code.NAMES_WITHHELD, text, anatomy.path.name))
        except MissingInputError as error:
            notices.append(Notice(Code.NAMES_WITHHELD, f"{withheld}: {error.cause}"))
        files = _write_outputs(brain, anatomy, out_dir) if brain else {}
    record = save(out_dir / "labelled.npz", Labelled(checksum_of(anatomy.volume), brain, notices))
    return {**files, "anatomy_files": list(files.values()), "labelled": record, "notices": notices}
