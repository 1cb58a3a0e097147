"""Rejected and accepted areas, and the marks that follow (docs/reference/decisions.md).

An edit stores voxels and not an area's number, so that it can be applied at another threshold or to
another fit. The result is

    marked = (marked by the rule, and not rejected) or accepted.

A marked area A that overlaps the rejected tissue R is removed whole if it is still the same area:

    max over A of the distance to R <= max(6 mm, 2 voxels)   and   volume(A) <= 3 volume(R).

Otherwise only the overlap is removed, or in another fit nothing is. The rule is ours.
"""

import base64
import math
import zlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import numpy as np

from ..geometry.grids import Array, Volume, lookup, unmask, voxel_edges, voxel_volume
from ..model.decision import apply_rule
from ..options.stages import RuleOptions
from .clusters import cluster_members, upper_half
from .field import Field
from .lesion import lesion_distance

Action = Literal["rejected", "accepted"]
#: What an edit does to one fit at one threshold.
#: ``applied``: the area is removed or added.
#: ``grown``: the area reaches further than it did, so only the tissue that was rejected is removed.
#: ``idle``: nothing changes, since the rule gives the same by itself.
#: ``lapsed``: nothing changes, since a new fit no longer has that area.
Outcome = Literal["applied", "grown", "idle", "lapsed"]

# These limits say whether an area is still the one that was edited. They were set by judgement, and
# not tuned on data.

#: A rejected area may reach this much further than it did.
_MAX_REACH_MM = 6.0
#: On a coarse grid, it may reach this many voxels further instead.
_MAX_REACH_VOXELS = 2.0
#: A rejected area's volume may grow by this factor.
_MAX_GROWTH = 3.0
#: In a new fit, this share of an accepted area must still be possible or marked.
_MIN_SHARE_STILL_POSSIBLE = 0.5

#: The activation that an accepted voxel gets, which every usual threshold marks.
_ACCEPTED_ACTIVATION = 0.999


@dataclass(frozen=True)
class Tissue:
    """A set of voxels, in a form that JSON can hold. The fields are stored by name.

    ``affine`` (4, 4) and ``shape`` (3,) describe a box around the voxels. ``bits`` has one bit for
    each voxel of the box in C order, compressed by zlib and encoded in base 64.
    """

    affine: list[list[float]]
    shape: list[int]
    bits: str

    @classmethod
    def of(cls, field: Field, chosen: Array) -> "Tissue":
        """Pack the voxels of ``field`` at which ``chosen`` (n,) is true."""
        mask = unmask(chosen, field.mask)
        box = Volume(mask, mask, field.affine).cropped(1)
        bits = base64.b64encode(zlib.compress(np.packbits(box.mask).tobytes())).decode()
        return cls(box.affine.tolist(), list(box.mask.shape), bits)

    @cached_property
    def volume(self) -> Volume:
        """The voxels, unpacked to a mask on their box."""
        packed = np.frombuffer(zlib.decompress(base64.b64decode(self.bits)), np.uint8)
        mask = np.unpackbits(packed, count=math.prod(self.shape)).reshape(self.shape).view(bool)
        return Volume(mask, mask, np.array(self.affine))

    @property
    def ml(self) -> float:
        """The volume of the voxels, in millilitres."""
        return float(self.volume.mask.sum() * voxel_volume(self.volume.affine) / 1000)

    def among(self, field: Field) -> Array:
        """Which voxels (n,) of ``field`` lie in this tissue. The field may be on another grid."""
        return lookup(self.volume.mask, self.volume.affine, field.points)


@dataclass(frozen=True)
class Edit:
    """A person's rejection or acceptance of an area. The fields are stored by name.

    ``tissue`` and ``sign`` are the area's at the time, and ``place`` (3,) has the coordinates in mm
    that the report gave for it. ``fit`` is the CRC-32 of the posterior mean that the person saw.
    """

    action: Action
    sign: Literal["positive", "negative"]
    tissue: Tissue
    place: list[float]
    fit: int


@dataclass(frozen=True)
class Change:
    """What an ``edit`` does to one fit at one threshold. The fields are stored by name.

    ``changed`` has the voxels that it removes or adds, if any. ``area`` is the number of the area
    that holds most of those, or else most of the edit's tissue. ``of_earlier_fit`` says that the
    edit was made on another fit.
    """

    edit: Edit
    outcome: Outcome
    changed: Tissue | None
    area: int | None
    of_earlier_fit: bool

    @property
    def is_obsolete(self) -> bool:
        """Whether the edit has lost its area, because a new fit no longer has that area."""
        vanished = self.outcome == "idle" and self.of_earlier_fit and not self.area
        return vanished or self.outcome == "lapsed"


def _checksum(field: Field) -> int:
    """The CRC-32 of the posterior mean, which tells one fit from another."""
    return zlib.crc32(field.mean.tobytes())


@dataclass(frozen=True)
class Marking:
    """What ``rule`` marks in the ``unedited`` field, with the ``changes`` that a person made."""

    unedited: Field
    rule: RuleOptions
    changes: Sequence[Change] = ()

    @cached_property
    def by_rule(self) -> Array:
        """The voxels (n,) that the rule alone marks."""
        return apply_rule(self.unedited.activation, self.rule)[0]

    @cached_property
    def areas(self) -> list[Array]:
        """The voxel indices of areas 1, 2 and so on, whose numbers no edit changes.

        The areas that the rule marks come first and the possible ones after them, each by size.
        """
        tiers = self.by_rule, self.unedited.second_tier(self.by_rule)
        return [area for tier in tiers for area in cluster_members(self.unedited, tier)]

    @cached_property
    def numbers(self) -> Array:
        """The number (n,) of each voxel's area, or 0."""
        numbers = np.zeros(len(self.by_rule), int)
        for number, area in enumerate(self.areas, start=1):
            numbers[area] = number
        return numbers

    @property
    def is_edited(self) -> bool:
        """Whether the marks differ from the rule's."""
        return any(change.changed for change in self.changes)

    def _changed(self, action: Action) -> Array:
        """The voxels (n,) that were changed by the edits with this ``action``."""
        masks = [
            change.changed.among(self.unedited)
            for change in self.changes
            if change.edit.action == action and change.changed
        ]
        return np.any([np.zeros_like(self.by_rule), *masks], axis=0)

    @cached_property
    def marked(self) -> Array:
        """The voxels (n,) that are marked after the edits."""
        return (self.by_rule & ~self._changed("rejected")) | self._changed("accepted")

    @cached_property
    def field(self) -> Field:
        """The edited field: no threshold marks its rejected voxels, and any marks the accepted."""
        if not self.changes:
            return self.unedited
        field = self.unedited
        rejected = self.by_rule & ~self.marked
        accepted = self.marked & ~self.by_rule
        highest = max(_ACCEPTED_ACTIVATION, field.activation.max())
        activation = np.select([rejected, accepted], [0, highest], field.activation)
        return replace(
            field,
            activation=activation.astype(np.float32),
            possible=None if field.possible is None else field.possible & ~rejected,
            rejected=rejected,
            accepted=accepted,
        )

    def place_of(self, number: int) -> Array:
        """The coordinates (3,) in mm by which the report locates the area with this number.

        That is the centre of a marked area. For a possible area it is the peak, since such an area
        may be a ring around a marked one.
        """
        field = self.unedited
        area = self.areas[number - 1]
        if self.by_rule[area[0]]:
            return field.points[upper_half(field, area)].mean(axis=0)
        return field.points[area[np.abs(field.mean[area]).argmax()]]

    def edit_of(self, number: int, action: Action) -> Edit:
        """The edit that rejects or accepts the area with this number."""
        chosen = self.numbers == number
        return Edit(
            action,
            sign="positive" if self.unedited.mean[chosen][0] >= 0 else "negative",
            tissue=Tissue.of(self.unedited, chosen),
            place=self.place_of(number).round(2).tolist(),
            fit=_checksum(self.unedited),
        )

    def tissue_of(self, edit: Edit) -> Array:
        """The voxels (n,) that lie where an edit was made, and have its sign."""
        same_sign = (self.unedited.mean >= 0) == (edit.sign == "positive")
        return edit.tissue.among(self.unedited) & same_sign

    def _is_same_area(self, area: Array, rejected: Tissue) -> bool:
        """Whether the mask ``area`` (n,) is still the area that was ``rejected``."""
        field = self.unedited
        original = rejected.volume
        max_reach_mm = max(_MAX_REACH_MM, _MAX_REACH_VOXELS * voxel_edges(field.affine).max())
        reach_mm = lesion_distance(field.points[area], original.mask, original.affine).max()
        area_ml = area.sum() * voxel_volume(field.affine) / 1000
        is_near = reach_mm <= max_reach_mm + 1e-3  # Whole voxels must pass despite rounding.
        return bool(is_near and area_ml <= _MAX_GROWTH * rejected.ml)

    def _rejection(self, edit: Edit, same_fit: bool) -> tuple[Outcome, Array]:
        """The outcome of a rejection, and the voxels (n,) that it removes.

        It never removes tissue that the person did not see, except for a thin rim.
        """
        overlap = self.tissue_of(edit) & self.by_rule
        touched = [self.numbers == number for number in np.unique(self.numbers[overlap])]
        same_areas = [area for area in touched if self._is_same_area(area, edit.tissue)]
        removed = np.any([np.zeros_like(overlap), *same_areas], axis=0)
        if not touched:
            return "idle", removed
        if len(same_areas) == len(touched):
            return "applied", removed
        if same_fit:
            return "grown", removed | overlap
        # In a new fit, a larger area may be a real one that was missed before.
        return "lapsed", np.zeros_like(overlap)

    def _acceptance(self, edit: Edit, same_fit: bool) -> tuple[Outcome, Array]:
        """The outcome of an acceptance, and the voxels (n,) that it adds.

        In a new fit, it adds only tissue that is still possible.
        """
        accepted = self.tissue_of(edit)
        if not same_fit:
            accepted &= self.numbers > 0
            remaining_ml = accepted.sum() * voxel_volume(self.unedited.affine) / 1000
            if remaining_ml < _MIN_SHARE_STILL_POSSIBLE * edit.tissue.ml:
                return "lapsed", np.zeros_like(accepted)
        added = accepted & ~self.by_rule
        return ("applied" if added.any() else "idle"), added

    def _change(self, edit: Edit) -> Change:
        """What one edit does to the rule's marks, regardless of other edits."""
        same_fit = edit.fit == _checksum(self.unedited)
        apply = self._rejection if edit.action == "rejected" else self._acceptance
        outcome, changed = apply(edit, same_fit)
        voxels = changed if changed.any() else self.tissue_of(edit)
        numbers = self.numbers[voxels]
        commonest = int(np.bincount(numbers[numbers > 0]).argmax()) if numbers.any() else None
        return Change(
            edit,
            outcome,
            changed=Tissue.of(self.unedited, changed) if changed.any() else None,
            area=commonest,
            of_earlier_fit=not same_fit,
        )

    def edited(self, edits: Sequence[Edit]) -> "Marking":
        """A copy of this marking with ``edits`` applied, in place of any that it has."""
        return replace(self, changes=[self._change(edit) for edit in edits])
