"""The B0 field, from the phase of a gradient-echo field map.

The field in Hz is the unwrapped difference of two echoes' phases, over 2 pi times the difference of
their echo times. This module brings a phase into radians, unwraps it, and cleans the field.
"""

import math
from collections.abc import Callable

import numpy as np
from scipy import ndimage

from ...geometry.grids import Array, Volume, voxel_edges

#: A function that unwraps a phase in radians, given the magnitude and a mask.
Unwrap = Callable[[Array, Array, Array], Array]
#: What scanners store for a whole turn: radians, degrees, 12 bits, milliradians and 13 bits.
_TURNS = (2 * math.pi, 360.0, 4096.0, 2000 * math.pi, 8192.0)

# The constants below were set by judgement. The tables "real" and "known" of
# docs/evidence/distortion.md test them.

#: A step between neighbours of over this share of an image's range is a wrap.
_WRAP_SHARE = 0.85
#: An image is wrapped if it has so many of those.
_FEWEST_WRAPS = 10
#: The Gaussian (sigma) by which the field is smoothed in the brain.
_INNER_SIGMA_MM = 1.5
#: The Gaussian (sigma) by which it is smoothed far outside the brain.
_OUTER_SIGMA_MM = 6.0
#: Over this distance from the brain, the one gives way to the other.
_BLEND_MM = 12


def has_wraps(values: Array, mask: Array) -> bool:
    """Whether an image has phase wraps: neighbours in the ``mask`` at both ends of its range."""
    steps = []
    for axis in range(3):
        lines = np.moveaxis(values, axis, 0)
        inside = np.moveaxis(mask, axis, 0)
        steps.append(np.abs(lines[1:] - lines[:-1])[inside[1:] & inside[:-1]])
    is_wrap = np.concatenate(steps) > _WRAP_SHARE * np.ptp(values)
    return int(np.count_nonzero(is_wrap)) >= _FEWEST_WRAPS


def in_radians(values: Array) -> Array:
    """Convert a phase from any scanner's units to radians. Its zero may be off by half a turn.

    >>> in_radians(np.array([-4096, 0, 2048]).reshape(1, 1, 3)).round(2)
    array([[[-3.14,  0.  ,  1.57]]])
    """
    low = float(values.min())
    high = float(values.max())
    span = high if low >= 0 else 2 * max(high, -low)
    turn = next((turn for turn in _TURNS if span <= 1.01 * turn), span)
    # An image that wraps spans a whole turn, even if that is in none of the known units.
    if high - low < 0.97 * turn and has_wraps(values, values != 0):
        turn = high - low
    return values * (2 * math.pi / turn)


def unwrapped(phase: Array, magnitude: Array, brain: Array, unwrap: Unwrap) -> Array:
    """Unwrap a ``phase`` in radians within the mask ``brain``.

    The result is known only up to a multiple of half a turn. Scanners tune their frequency to the
    brain, so the multiple is taken that puts the brain's median nearest to zero.
    """
    circular_mean = np.angle(np.exp(1j * phase[brain]).sum())
    centred = np.angle(np.exp(1j * (phase - circular_mean)))
    continuous = unwrap(centred, magnitude, brain) + circular_mean
    half_turns = round(float(np.median(continuous[brain])) / math.pi)
    return continuous - math.pi * half_turns


def tidied(hertz: Array, brain: Array, affine: Array) -> Volume:
    """Despike a field that was measured in the ``brain``, extrapolate it, and smooth it."""
    edges = voxel_edges(affine)

    def extrapolated(values: Array, known: Array) -> Array:
        nearest = ndimage.distance_transform_edt(
            ~known, edges, return_distances=False, return_indices=True
        )
        return values[tuple(nearest)]

    field = extrapolated(hertz.astype(np.float32), brain)
    departure = np.abs(field - ndimage.median_filter(field, 3, mode="nearest"))
    spike_threshold = 2 * np.percentile(departure[brain], 98)
    field = extrapolated(field, brain & (departure <= spike_threshold))

    inner = ndimage.gaussian_filter(field, _INNER_SIGMA_MM / edges, mode="nearest")
    outer = ndimage.gaussian_filter(field, _OUTER_SIGMA_MM / edges, mode="nearest")
    distance = ndimage.distance_transform_edt(~brain, edges)
    outer_share = np.clip(distance / _BLEND_MM, 0, 1).astype(np.float32)
    return Volume(inner + outer_share * (outer - inner), np.ones_like(brain), affine)
