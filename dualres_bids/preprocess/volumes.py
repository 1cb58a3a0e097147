"""Which volumes of a series are no whole images of the head: blank, cut short, or noise alone."""

from collections.abc import Callable, Iterable, Iterator
from itertools import chain, islice

import numpy as np

from ..geometry.grids import Array

#: An image of the head departs from the usual one by less than this share of its brightness.
_DEPARTURE = 0.55
#: The usual image is the median of so many volumes.
_USUAL = 21
#: A slice is judged by its likeness from the first share of the largest one's area on, since motion
#: changes a small one too much. From the second on, it must at least not be empty.
_LARGE = 0.6
_SMALL = 0.05


def _judge(usual: Array) -> Callable[[Array], bool]:
    """What says if a volume is whole. It judges each slice, along the last axis, in the head."""
    head = usual > usual.mean()
    inside = usual[head]
    slices = np.nonzero(head)[2]
    area = np.bincount(slices)
    brightness = np.bincount(slices, inside)
    large = area >= _LARGE * area.max(initial=0)
    small = area >= _SMALL * area.max(initial=0)

    def is_whole(volume: Array) -> bool:
        values = volume[head]
        unlike = np.bincount(slices, np.abs(values - inside)) > _DEPARTURE * brightness
        empty = np.bincount(slices, values > 0) < 0.1 * area
        return not ((unlike & large) | (empty & small)).any()

    return is_whole


def patched(volumes: Iterable[Array], broken: list[int]) -> Iterator[Array]:
    """The volumes, with each that is not whole replaced by a neighbour and listed in ``broken``."""
    finite = (np.nan_to_num(volume, posinf=0, neginf=0) for volume in volumes)
    first = list(islice(finite, _USUAL))
    usual = np.median(first[::2], axis=0)
    is_whole = _judge(usual)
    last = None
    waiting = 0
    for k, volume in enumerate(chain(first, finite)):
        if is_whole(volume):
            last = volume
        else:
            broken.append(k)
        waiting += 1
        if last is not None:
            yield from [last] * waiting
            waiting = 0
    yield from [usual] * waiting


def whole_rows(series: Array) -> Array:
    """Which volumes (t,) of a realigned ``series`` (t, voxels) show the brain."""
    sample = np.nan_to_num(series[:, :: 1 + series.shape[1] // 2000], posinf=0, neginf=0)
    usual = np.median(sample, axis=0)
    departure = np.abs(sample - usual).mean(axis=1)
    brightness = usual.mean()
    # In a series whose mean was removed, no volume is like the usual one.
    return departure <= _DEPARTURE * max(brightness, 10 * np.median(departure))
