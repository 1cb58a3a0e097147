"""The field from the phase of two echoes."""

import math
from collections.abc import Callable

import numpy as np
from scipy import ndimage

from ...geometry.grids import Array, Volume, voxel_edges

#: Removes the jumps of a phase in radians, given the magnitude and a mask.
Unwrap = Callable[[Array, Array, Array], Array]
#: What scanners store for a whole turn: radians, degrees, 12 bits, milliradians and 13 bits.
_TURNS = (2 * math.pi, 360.0, 4096.0, 2000 * math.pi, 8192.0)
_SMOOTHING_MM = 1.5


def jumps(values: Array, mask: Array) -> bool:
    """Whether neighbours in the ``mask`` often lie at both ends of the range, as wraps do."""
    pairs = ((np.moveaxis(values, k, 0), np.moveaxis(mask, k, 0)) for k in range(3))
    steps = np.concatenate([np.abs(v[1:] - v[:-1])[m[1:] & m[:-1]] for v, m in pairs])
    return int(np.count_nonzero(steps > 0.85 * np.ptp(values))) >= 10


def in_radians(values: Array) -> Array:
    """A phase in any of the scanners' units. Its zero may be off by half a turn.

    >>> in_radians(np.array([-4096, 0, 2048]).reshape(1, 1, 3)).round(2)
    array([[[-3.14,  0.  ,  1.57]]])
    """
    low = float(values.min())
    high = float(values.max())
    span = high if low >= 0 else 2 * max(high, -low)
    turn = next((turn for turn in _TURNS if span <= 1.01 * turn), span)
    if high - low < 0.97 * turn and jumps(values, values != 0):
        turn = high - low
    return values * (2 * math.pi / turn)


def unwrapped(phase: Array, magnitude: Array, brain: Array, unwrap: Unwrap) -> Array:
    """A phase in radians without its jumps.

    Scanners tune to the brain, so of the zeros that lie half a turn apart, its nearest is taken.
    """
    centre = np.angle(np.exp(1j * phase[brain]).sum())
    whole = unwrap(np.angle(np.exp(1j * (phase - centre))), magnitude, brain) + centre
    return whole - math.pi * round(float(np.median(whole[brain])) / math.pi)


def tidied(hertz: Array, brain: Array, affine: Array) -> Volume:
    """A field that was measured in the ``brain``, without its spikes and continued beyond it."""
    edges = voxel_edges(affine)

    def continued(values: Array, known: Array) -> Array:
        nearest = ndimage.distance_transform_edt(~known, edges, False, True)
        return values[tuple(nearest)]

    field = continued(hertz.astype(np.float32), brain)
    departure = np.abs(field - ndimage.median_filter(field, 3, mode="nearest"))
    field = continued(field, brain & (departure <= 2 * np.percentile(departure[brain], 98)))
    near = ndimage.gaussian_filter(field, _SMOOTHING_MM / edges, mode="nearest")
    far = ndimage.gaussian_filter(field, 4 * _SMOOTHING_MM / edges, mode="nearest")
    share = np.clip(ndimage.distance_transform_edt(~brain, edges) / 12, 0, 1).astype(np.float32)
    return Volume(near + share * (far - near), np.ones_like(brain), affine)
