"""Areas that a person rejected or accepted, and the marks that follow (docs/clinic/decisions.md)."""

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
#: ``grown``: the area now reaches further, and only the tissue that was rejected is taken out.
#: ``idle``: the rule gives the same by itself. ``lapsed``: the fit no longer has that area.
Outcome = Literal["applied", "grown", "idle", "lapsed"]

#: An area is still the one that was rejected, if none of it lies further from that than so many
#: millimetres or voxels, and it is at most so many times as large. These are not tuned on data.
_REACH_MM = 6.0
_REACH_VOXELS = 2.0
_GROWTH = 3.0
#: In a new fit, this share of an accepted area must still be possible or marked.
_STILL_POSSIBLE = 0.5
#: The activation of an accepted voxel, which every usual threshold marks.
_ALWAYS = 0.999


@dataclass(frozen=True)
class Tissue:
    """Some voxels, as text that JSON can hold: a box of ``shape``, with a bit for each voxel."""

    affine: list[list[float]]
    shape: list[int]
    bits: str

    @classmethod
    def of(cls, field: Field, chosen: Array) -> "Tissue":
        """The ``chosen`` voxels (n,) of a field."""
        mask = unmask(chosen, field.mask)
        box = Volume(mask, mask, field.affine).cropped(1)
        bits = base64.b64encode(zlib.compress(np.packbits(box.mask).tobytes())).decode()
        return cls(box.affine.tolist(), list(box.mask.shape), bits)

    @cached_property
    def volume(self) -> Volume:
        """Those voxels as a mask."""
        packed = np.frombuffer(zlib.decompress(base64.b64decode(self.bits)), np.uint8)
        mask = np.unpackbits(packed, count=math.prod(self.shape)).reshape(self.shape).view(bool)
        return Volume(mask, mask, np.array(self.affine))

    @property
    def ml(self) -> float:
        """Their volume."""
        return float(self.volume.mask.sum() * voxel_volume(self.volume.affine) / 1000)

    def among(self, field: Field) -> Array:
        """Which voxels (n,) of a field lie in them."""
        return lookup(self.volume.mask, self.volume.affine, field.points)


@dataclass(frozen=True)
class Edit:
    """An area as it was when a person chose it, in the fit whose mean has the checksum ``fit``.

    ``place`` has the millimetres that the report gave for it.
    """

    action: Action
    sign: Literal["positive", "negative"]
    tissue: Tissue
    place: list[float]
    fit: int


@dataclass(frozen=True)
class Change:
    """What an ``edit`` does to one fit at one threshold.

    It ``changed`` some voxels, or none. Most of its tissue now lies in the numbered ``area``.
    """

    edit: Edit
    outcome: Outcome
    changed: Tissue | None
    area: int | None
    of_earlier_fit: bool

    @property
    def is_meaningless(self) -> bool:
        """Whether a new fit no longer has the area that was chosen."""
        vanished = self.outcome == "idle" and self.of_earlier_fit and not self.area
        return vanished or self.outcome == "lapsed"


def _checksum(field: Field) -> int:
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
        """The voxels of area 1, 2 and so on: first the rule's by size, then the possible ones.

        No edit changes these numbers.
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
        own = (c.changed for c in self.changes if c.edit.action == action)
        parts = [tissue.among(self.unedited) for tissue in own if tissue]
        return np.any([np.zeros_like(self.by_rule), *parts], axis=0)

    @cached_property
    def marked(self) -> Array:
        """The discoveries (n,)."""
        return (self.by_rule & ~self._changed("rejected")) | self._changed("accepted")

    @cached_property
    def field(self) -> Field:
        """The field in which rejected voxels are marked at no threshold, and accepted at all."""
        if not self.changes:
            return self.unedited
        field = self.unedited
        rejected = self.by_rule & ~self.marked
        accepted = self.marked & ~self.by_rule
        always = max(_ALWAYS, field.activation.max())
        activation = np.select([rejected, accepted], [0, always], field.activation)
        return replace(
            field,
            activation=activation.astype(np.float32),
            possible=None if field.possible is None else field.possible & ~rejected,
            rejected=rejected,
            accepted=accepted,
        )

    def place_of(self, number: int) -> Array:
        """The centre of a marked area; or the peak of a possible one, which may be a ring."""
        field = self.unedited
        area = self.areas[number - 1]
        if self.by_rule[area[0]]:
            return field.points[upper_half(field, area)].mean(axis=0)
        return field.points[area[np.abs(field.mean[area]).argmax()]]

    def edit_of(self, number: int, action: Action) -> Edit:
        """The edit of the area with this number."""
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
        field = self.unedited
        old = rejected.volume
        reach = max(_REACH_MM, _REACH_VOXELS * voxel_edges(field.affine).max())
        furthest = lesion_distance(field.points[area], old.mask, old.affine).max()
        ml = area.sum() * voxel_volume(field.affine) / 1000
        return bool(furthest <= reach + 1e-3 and ml <= _GROWTH * rejected.ml)

    def _rejection(self, edit: Edit, same_fit: bool) -> tuple[Outcome, Array]:
        """Tissue that nobody has seen is never taken out, but for a thin rim."""
        marked = self.tissue_of(edit) & self.by_rule
        touched = [self.numbers == number for number in np.unique(self.numbers[marked])]
        same = [area for area in touched if self._is_same_area(area, edit.tissue)]
        whole = np.any([np.zeros_like(marked), *same], axis=0)
        if len(same) == len(touched):
            return ("applied" if touched else "idle"), whole
        # In a new fit, a larger area may be a real one that was missed before.
        return ("grown", whole | marked) if same_fit else ("lapsed", np.zeros_like(marked))

    def _acceptance(self, edit: Edit, same_fit: bool) -> tuple[Outcome, Array]:
        """In a new fit, only tissue that is still possible is taken in."""
        chosen = self.tissue_of(edit)
        if not same_fit:
            chosen &= self.numbers > 0
            ml = chosen.sum() * voxel_volume(self.unedited.affine) / 1000
            if ml < _STILL_POSSIBLE * edit.tissue.ml:
                return "lapsed", np.zeros_like(chosen)
        added = chosen & ~self.by_rule
        return ("applied" if added.any() else "idle"), added

    def _change(self, edit: Edit) -> Change:
        same_fit = edit.fit == _checksum(self.unedited)
        apply = self._rejection if edit.action == "rejected" else self._acceptance
        outcome, changed = apply(edit, same_fit)
        numbers = self.numbers[changed if changed.any() else self.tissue_of(edit)]
        return Change(
            edit,
            outcome,
            changed=Tissue.of(self.unedited, changed) if changed.any() else None,
            area=int(np.bincount(numbers[numbers > 0]).argmax()) if numbers.any() else None,
            of_earlier_fit=not same_fit,
        )

    def edited(self, edits: Sequence[Edit]) -> "Marking":
        """The marking with these edits, in place of any others."""
        return replace(self, changes=[self._change(edit) for edit in edits])
