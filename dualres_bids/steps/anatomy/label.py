"""Name the parts of an anatomical image, by registering an atlas to it (docs/clinic/names.md)."""

from contextlib import suppress
from functools import partial
from pathlib import Path

import numpy as np
from nibabel.affines import from_matvec

from ...clinical import freesurfer
from ...clinical.cortex import Brain, brain_of
from ...clinical.gyri import NAME, SIDE, UNMATCHED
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
from ...images.nifti import Image, read_beside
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
from .lesion_transfer import carriage_of
from .other_anatomy import read_other_anatomy

_DOUBTS = {1: "name uncertain", 2: "side uncertain", 3: "name and side uncertain"}
#: The grid of the whole template as it is published. The warp's is cut to the brain.
_TEMPLATE_GRID = (193, 229, 193), from_matvec(np.eye(3), (-96, -132, -78))


def _given_lesion(
    path: PathLike, transform: PathLike | None, xform: str, others: OtherAnatomy | None
) -> Volume | None:
    """The lesion in the anatomy's millimetres. One of another space is `locate`'s to warn of."""
    image, outline = read_lesion(path, xform)
    if (motion := carriage_of(image, outline, transform, others).motion) is not None:
        return image.volume.cropped(1).moved(motion)
    elsewhere = image.geometry.doubt or is_template(space_in(image.path.name))
    return None if elsewhere else image.volume.cropped(1)


def _brain_in(image: Volume, lesion: Volume | None) -> Brain:
    template = read_template()
    hidden = np.zeros_like(image.mask)
    if lesion:
        hidden = nearest_on(lesion.mask, lesion.affine, hidden.shape, image.affine)
    image = without_lesion(without_speckle(image), hidden)
    found = register_to_template(image, hidden, template)
    return brain_of(image, hidden, found, template, read_atlas())


def _brain(anatomy: Image, lesion: Volume | None, others: OtherAnatomy | None) -> Brain:
    """If the atlas does not match the anatomy, another T1w image is tried on the anatomy's grid."""
    if anatomy.geometry.doubt:
        raise MismatchError(anatomy.geometry.doubt)
    image = coarsened(anatomy.volume, 1.0)
    try:
        return _brain_in(image, lesion)
    except MismatchError:
        for other in others.images if others else ():
            if (picture := other.picture) and role_in(other.file) in ("T1w", "contrast"):
                grey = Volume(picture.data, picture.data > 0, picture.affine)
                data = linear_on(grey, image.mask.shape, image.affine)
                with suppress(MismatchError):
                    return _brain_in(Volume(data, data > 0, image.affine), lesion)
        raise


def _remedy(lesion: Volume | None) -> str:
    check = "Check that it is a sharp T1w image of the whole brain, and that its header is right"
    return f"{check}." if lesion else f"{check}; and give a mask of any large lesion."


def _write(brain: Brain, anatomy: Image, out_dir: Path) -> dict[str, Path]:
    """The images on the anatomy's own grid, with their tables, and the two warps."""
    labels = brain.labels
    warp = brain.warp
    volume = anatomy.volume
    files = {name: out_dir / ending for name, (ending, _) in ANATOMY_OUTPUTS.items()}
    doubts = unmask(brain.doubts_at(labels.points), labels.mask)
    named = freesurfer.without_names(labels.data, doubts & UNMATCHED > 0)
    images = {
        "parcellation": (named, freesurfer.OUR_NAMES),
        "uncertain": (doubts & (NAME | SIDE), _DOUBTS),
        "brain_mask": (labels.mask, {}),
    }
    for name, (data, names) in images.items():
        anatomy.frame.write(files[name], refined(data, labels.affine, volume), "dualres")
        if names:
            rows = [{"index": index, "name": own} for index, own in sorted(names.items())]
            table = to_tsv(["index", "name"], rows)
            files[f"{name}_table"] = write_bytes(table_beside(files[name]), table)
    # As in ITK, a field lies on the grid that images are moved to, and points to their source.
    fields = {
        "to_template": (warp.to_patient, _TEMPLATE_GRID, warp.template),
        "from_template": (warp.to_template, (volume.mask.shape, volume.affine), warp.patient),
    }
    for name, (move, image, box) in fields.items():
        in_box = partial(lookup, np.ones(warp.shifts.shape[1:], bool), box)
        write_displacements(files[name], move, image, in_box)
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
    """Write the `Labelled` record; and unless names are withheld, the `ANATOMY_OUTPUTS`.

    A lesion that the app ``found`` and cannot read is `locate`'s to warn of. Without any, that of
    a stored fit's context serves.
    """
    anatomy = read_beside(anat, options.xform)
    lesion = None
    context = load(context_file, Context) if context_file else None
    others = context.other_anatomy if context else None
    others = read_other_anatomy(other_anatomy_file, anatomy) or others
    if lesion_mask and lesion_mask != "none":
        try:
            lesion = _given_lesion(lesion_mask, lesion_transform, options.xform, others)
        except DualresError as error:
            if error.may_pass or not lesion_found:
                raise
    elif not lesion_mask and context and (stored := context.lesion):
        lesion = Volume(stored.mask, stored.mask, stored.affine)
    with workers_for(1):
        brain = None
        notices = []
        lack = "No gyri are named and no surface is shown"
        try:
            brain = _brain(anatomy, lesion, others)
        except MismatchError as error:
            text = (
                f"{lack}, because the atlas could not be matched to {anatomy.path.name}: {error}. "
                f"{_remedy(lesion)}"
            )
            notices.append(Notice(Code.NAMES_WITHHELD, text, anatomy.path.name))
        except MissingInputError as error:
            notices.append(Notice(Code.NAMES_WITHHELD, f"{lack}: {error.cause}"))
        files = _write(brain, anatomy, out_dir) if brain else {}
    record = save(out_dir / "labelled.npz", Labelled(checksum_of(anatomy.volume), brain, notices))
    return {**files, "anatomy_files": list(files.values()), "labelled": record, "notices": notices}
