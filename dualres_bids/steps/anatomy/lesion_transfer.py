"""Carry a lesion from the image that it was drawn on to the anatomy (docs/clinic/anatomy.md)."""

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

#: If the images that a mask may be drawn on put it this far apart, that is said; or it is refused.
_DOUBTFUL_MM = 1.0
_REFUSED_MM = 5.0
_NAME_IT = (
    "say in the mask's name which it is (lesion_plain.nii, lesion_t1ce.nii, lesion_FLAIR.nii), or "
    "leave the other image out"
)


@dataclass(frozen=True)
class Carriage:
    """The ``motion`` (4, 4) of a lesion, if it needs any, and the other ``image`` that gave it."""

    motion: Array | None = None
    image: str | None = None
    notices: list[Notice] = field(default_factory=list)


def _candidates(mask: Image, outline: Outline, others: OtherAnatomy) -> list[AnatomicalImage]:
    """The images that the mask may be drawn on. If the anatomy is one, it comes first."""
    images = {each.file: each for each in (others.anatomy, *others.images, *others.spare)}
    if outline.drawn_on and images.keys() >= set(outline.drawn_on):
        return [images[name] for name in outline.drawn_on]
    if is_anatomical(space_in(mask.path.name)) or mask.geometry.doubt:
        return [others.anatomy]
    volume = outline.volume
    every = (Candidate(name, each.affine, role_in(name)) for name, each in images.items())
    names = possible_images(mask.path.name, outline.roles, volume.mask.shape, volume.affine, every)
    return [images[name] for name in names]


def _on_no_image(mask: Image, outline: Outline, anatomy: AnatomicalImage) -> Carriage:
    if not (outline.roles or in_other_sessions(mask.path.name, anatomy.file)):
        return Carriage()
    kind = ROLE_WORDS[outline.roles[0]] if outline.roles else "of another session"
    headline = (
        f"The lesion seems to be drawn on a scan ({kind}) that is not here, so only the scanner’s "
        "coordinates place it. Check its outline."
    )
    message = f"{mask.path.name} is on the grid of no such image ({kind}); add that image."
    return Carriage(notices=[Notice(Code.LESION_IMAGE_ASSUMED, message, headline=headline)])


def carriage_of(
    mask: Image, outline: Outline, transform: PathLike | None, others: OtherAnatomy | None
) -> Carriage:
    """By the ``transform`` if one is given, and else by the registration of the lesion's image."""
    if not outline.volume.mask.any():
        raise DataError.at(mask.path, "the mask is empty; give one that marks the region, or none.")
    if transform:
        (motion,) = read_transform(transform, mask.geometry, None).values()
        return Carriage(motion)
    if not others:
        return Carriage()
    if not (candidates := _candidates(mask, outline, others)):
        return _on_no_image(mask, outline, others.anatomy)
    spare = {each.file for each in others.spare}
    for unseen in (each.file for each in candidates if each.file in spare):
        raise DataError.at(
            mask.path,
            f"it may be drawn on {unseen}, which this fit did not register; run dualres-bids again "
            "with this --lesion-mask.",
        )
    motions = {each.file: each.motion for each in candidates if each.motion is not None}
    for rejected in (each.file for each in candidates if each.file not in motions):
        verb, remedy = ("may be", _NAME_IT) if motions else ("is", "draw it on the anatomy")
        raise DataError.at(
            mask.path,
            f"it {verb} drawn on {rejected}, which does not register to the anatomy; check that "
            f"both are this patient's, or {remedy}.",
        )
    chosen, motion = next(iter(motions.items()))
    lesion = outline.volume.cropped()
    back = np.linalg.inv(motion)
    gaps = {name: displacement(lesion, back @ own) for name, own in motions.items()}
    rival = max(gaps, key=gaps.__getitem__)
    doubt = (
        f"it may be drawn on {chosen} or on {rival}, which share a grid, and between which the "
        f"head moved it by {gaps[rival]:.1f} mm; {_NAME_IT}."
    )
    if gaps[rival] > _REFUSED_MM:
        raise DataError.at(mask.path, doubt)
    notices = []
    if gaps[rival] > _DOUBTFUL_MM:
        headline = (
            "It is not known which scan the lesion was drawn on, so its outline and the distances "
            f"may be {gaps[rival]:.0f} mm off."
        )
        message = f"The lesion {mask.path.name} is taken to be on {chosen}, but {doubt}"
        notices.append(Notice(Code.LESION_IMAGE_ASSUMED, message, headline=headline))
    if chosen == others.anatomy.file:
        return Carriage(notices=notices)
    return Carriage(motion, chosen, notices)
