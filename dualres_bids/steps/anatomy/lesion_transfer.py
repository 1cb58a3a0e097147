"""Transfer a lesion from the image it was drawn on to the anatomy (docs/reference/lesion.md)."""

from dataclasses import dataclass, field

import numpy as np

from ...errors import DataError
from ...files import PathLike
from ...geometry.grids import Array
from ...geometry.rigid import displacement
from ...images.drawn_on import Candidate, in_other_sessions, possible_images
from ...images.lesions import Outline
from ...images.nifti import Image
from ...images.roles import ROLE_WORDS, role_in
from ...images.spaces import is_anatomical, space_in
from ...images.transforms import read_transform
from ...notices import Code, Notice
from ...records.other_anatomy import AnatomicalImage, OtherAnatomy

# A mask may be drawn on any of several images that share a grid. These two limits on how far apart
# those put the lesion were set by judgement.
#: Beyond this, there is a warning.
_DOUBTFUL_MM = 1.0
#: Beyond this, the mask is refused.
_REFUSED_MM = 5.0
_NAME_IT = (
    "say in the mask's name which it is (lesion_plain.nii, lesion_t1ce.nii, lesion_FLAIR.nii), or "
    "leave the other image out"
)


@dataclass(frozen=True)
class LesionTransfer:
    """The rigid ``matrix`` (4, 4) that takes a lesion to the anatomy, if it needs one.

    ``image`` is the name of the other anatomical image whose registration that is, if any.
    """

    matrix: Array | None = None
    image: str | None = None
    notices: list[Notice] = field(default_factory=list)


def _candidates(mask: Image, outline: Outline, others: OtherAnatomy) -> list[AnatomicalImage]:
    """The images that the mask may be drawn on. If the anatomy is one, it comes first."""
    images = {image.file: image for image in (others.anatomy, *others.images, *others.spare)}
    if outline.drawn_on and images.keys() >= set(outline.drawn_on):
        return [images[name] for name in outline.drawn_on]
    if is_anatomical(space_in(mask.path.name)) or mask.geometry.doubt:
        return [others.anatomy]
    volume = outline.volume
    grids = (Candidate(name, image.affine, role_in(name)) for name, image in images.items())
    possible = possible_images(
        mask.path.name, outline.roles, volume.mask.shape, volume.affine, grids
    )
    return [images[name] for name in possible]


def _on_no_image(mask: Image, outline: Outline, anatomy: AnatomicalImage) -> LesionTransfer:
    """A mask on no known grid stays put, with a warning if it seems drawn on a missing image."""
    if not (outline.roles or in_other_sessions(mask.path.name, anatomy.file)):
        return LesionTransfer()
    kind = ROLE_WORDS[outline.roles[0]] if outline.roles else "of another session"
    headline = (
        f"The lesion seems to be drawn on a scan ({kind}) that is not here, so only the scanner’s "
        "coordinates place it. Check its outline."
    )
    message = f"{mask.path.name} is on the grid of no such image ({kind}); add that image."
    return LesionTransfer(notices=[Notice(Code.LESION_IMAGE_ASSUMED, message, headline=headline)])


def _registrations(
    mask: Image, candidates: list[AnatomicalImage], others: OtherAnatomy
) -> dict[str, Array]:
    """Each candidate's matrix (4, 4) to the anatomy, by its name. Each must have one."""
    spare = {image.file for image in others.spare}
    for image in candidates:
        if image.file in spare:
            raise DataError.at(
                mask.path,
                f"it may be drawn on {image.file}, which this fit did not register; run "
                "dualres-bids again with this --lesion-mask.",
            )
    matrices = {image.file: image.motion for image in candidates if image.motion is not None}
    for image in candidates:
        if image.file not in matrices:
            verb = "may be" if matrices else "is"
            remedy = _NAME_IT if matrices else "draw it on the anatomy"
            raise DataError.at(
                mask.path,
                f"it {verb} drawn on {image.file}, which does not register to the anatomy; check "
                f"that both are this patient's, or {remedy}.",
            )
    return matrices


def _ambiguity_notices(
    mask: Image, outline: Outline, matrices: dict[str, Array], chosen: str
) -> list[Notice]:
    """Warn, or refuse, if another image than the ``chosen`` one would put the lesion elsewhere."""
    lesion = outline.volume.cropped()
    back = np.linalg.inv(matrices[chosen])
    gaps = {name: displacement(lesion, back @ matrix) for name, matrix in matrices.items()}
    furthest = max(gaps, key=gaps.__getitem__)
    gap = gaps[furthest]
    doubt = (
        f"it may be drawn on {chosen} or on {furthest}, which share a grid, and between which the "
        f"head moved it by {gap:.1f} mm; {_NAME_IT}."
    )
    if gap > _REFUSED_MM:
        raise DataError.at(mask.path, doubt)
    if gap > _DOUBTFUL_MM:
        headline = (
            "It is not known which scan the lesion was drawn on, so its outline and the distances "
            f"may be {gap:.0f} mm off."
        )
        message = f"The lesion {mask.path.name} is taken to be on {chosen}, but {doubt}"
        return [Notice(Code.LESION_IMAGE_ASSUMED, message, headline=headline)]
    return []


def transfer_of(
    mask: Image, outline: Outline, transform: PathLike | None, others: OtherAnatomy | None
) -> LesionTransfer:
    """How a lesion reaches the anatomy.

    That is by the ``transform`` if one is given, and else by the registration of the first image
    that it may be drawn on.
    """
    if not outline.volume.mask.any():
        raise DataError.at(mask.path, "the mask is empty; give one that marks the region, or none.")
    if transform:
        (matrix,) = read_transform(transform, mask.geometry, None).values()
        return LesionTransfer(matrix)
    if not others:
        return LesionTransfer()
    candidates = _candidates(mask, outline, others)
    if not candidates:
        return _on_no_image(mask, outline, others.anatomy)
    matrices = _registrations(mask, candidates, others)
    chosen = candidates[0].file
    notices = _ambiguity_notices(mask, outline, matrices, chosen)
    if chosen == others.anatomy.file:
        return LesionTransfer(notices=notices)
    return LesionTransfer(matrices[chosen], chosen, notices)
