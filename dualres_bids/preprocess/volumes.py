"""Which volumes of a series are no whole images of the head: blank, cut short, or noise alone."""

from collections.abc import Callable, Iterable, Iterator
from itertools import chain, islice

import numpy as np

from ..geometry.grids import Array

# These were set by judgement.

#: An image of the head departs from the usual one by less than this share of its brightness.
_MOST_DEPARTURE_SHARE = 0.55
#: The usual image is the median of every second one of so many first volumes.
_FIRST_VOLUMES = 21
#: A slice is compared with the usual one if its head has this share of the largest slice's area.
#: Motion changes a smaller one too much.
_COMPARED_AREA_SHARE = 0.6
#: From this share of that area on, a slice must at least not be empty.
_CHECKED_AREA_SHARE = 0.05
#: A slice is empty if under this share of its head has any signal.
_EMPTY_SHARE = 0.1


def _wholeness_test(usual: Array) -> Callable[[Array], bool]:
    """A function that says whether a volume is a whole image of the head in the ``usual`` one.

    It judges the head in each slice along the last axis.
    """
    head = usual > usual.mean()
    usual_values = usual[head]
    slice_of_voxel = np.nonzero(head)[2]
    area = np.bincount(slice_of_voxel)
    brightness = np.bincount(slice_of_voxel, usual_values)
    is_compared = area >= _COMPARED_AREA_SHARE * area.max(initial=0)
    is_checked = area >= _CHECKED_AREA_SHARE * area.max(initial=0)

    def is_whole(volume: Array) -> bool:
        values = volume[head]
        departure = np.bincount(slice_of_voxel, np.abs(values - usual_values))
        is_unlike = departure > _MOST_DEPARTURE_SHARE * brightness
        is_empty = np.bincount(slice_of_voxel, values > 0) < _EMPTY_SHARE * area
        return not ((is_unlike & is_compared) | (is_empty & is_checked)).any()

    return is_whole


def patched(volumes: Iterable[Array], broken: list[int]) -> Iterator[Array]:
    """Yield the volumes, with each that is not whole replaced, and its index added to ``broken``.

    It is replaced by the last whole one, or at the start by the first. If none is whole, all are
    replaced by the usual image.
    """
    finite = (np.nan_to_num(volume, posinf=0, neginf=0) for volume in volumes)
    first = list(islice(finite, _FIRST_VOLUMES))
    usual = np.median(first[::2], axis=0)
    is_whole = _wholeness_test(usual)
    last_whole = None
    waiting = 0
    for index, volume in enumerate(chain(first, finite)):
        if is_whole(volume):
            last_whole = volume
        else:
            broken.append(index)
        waiting += 1
        if last_whole is not None:
            yield from [last_whole] * waiting
            waiting = 0
    yield from [usual] * waiting


def whole_rows(series: Array) -> Array:
    """Which volumes (t,) of a realigned ``series`` (t, voxels) show the brain."""
    sample = np.nan_to_num(series[:, :: 1 + series.shape[1] // 2000], posinf=0, neginf=0)
    usual = np.median(sample, axis=0)
    departure = np.abs(sample - usual).mean(axis=1)
    # A series whose mean was removed has no brightness, so its usual departure gives the scale.
    scale = max(usual.mean(), 10 * np.median(departure))
    return departure <= _MOST_DEPARTURE_SHARE * scale
