"""Pairs of visits: two fits of one person and contrast that share no volume of any run."""

import itertools
from dataclasses import dataclass

import numpy as np

from dualres_bids.geometry.grids import lookup, unmask

from .bold import PHILIPS
from .cases import CONTRASTS, LOCALIZER, Case, Map

#: The three ways to deal the repeated runs to two visits, each with its fine run first.
DEALS = ((1, 2), (3, 4)), ((2, 3), (4, 1)), ((3, 1), (2, 4))
#: The other people's runs and contrasts.
PIECES = [
    *(("localizer", weights) for weights in LOCALIZER),
    ("localizer", {"house": 1, "face": -1}),
    ("localizer", {"body": 1, "object": -1}),
    ("localizer", {"face": 2, "scene": -1, "scramble": -1}),
    ("opennft", {"regulate": 1}),
    *((name, {"move": 1}) for name in PHILIPS),
    *(("hands", {hand: 1}) for hand in ("left", "right")),
    ("hands", {"left": 1, "right": -1}),
]


@dataclass(frozen=True)
class Visit:
    """What a fit is given, and the same runs at the fine size, which judge the other visit."""

    case: Case
    judges: list


@dataclass(frozen=True)
class Visits:
    person: str
    name: str
    both: tuple


def repeats(library, deals=DEALS[:1]):
    """Two whole runs a visit."""
    for deal, contrast in itertools.product(deals, CONTRASTS):

        def visit(runs, contrast=contrast):
            fine = [library.ready(contrast, run, "fine") for run in runs]
            return Visit(
                Case(contrast, [fine[0], library.ready(contrast, runs[1], "coarse")]), fine
            )

        yield Visits("repeats", f"{contrast} {deal}", tuple(map(visit, deal)))


def _of_parts(library, runs, weights, parts):
    """A visit of one part of a run, or of two parts, the second made coarse."""
    pieces = list(zip(runs, parts, strict=True))
    maps = [library.fitted(run, weights, part, bool(k)) for k, (run, part) in enumerate(pieces)]
    judges = [library.fitted(run, weights, part) for run, part in pieces]
    return Visit(Case(runs[0], maps), judges)


def pieces(library):
    """The other people: each half of a run as one map, and as a fine and a coarse quarter."""
    for run, weights in PIECES:
        name, person = f"{run} {' '.join(weights)}", library.person(run)
        halves = (_of_parts(library, [run], weights, [(k, 2)]) for k in (0, 1))
        yield Visits(person, f"{name}, halves", tuple(halves))
        if run != "localizer":  # A quarter of it lacks some conditions.
            pairs = (_of_parts(library, [run] * 2, weights, [(k, 4), (k + 1, 4)]) for k in (0, 2))
            yield Visits(person, f"{name}, quarters", tuple(pairs))
    yield Visits("philips", "one run against the other", tuple(_philips_runs(library)))


def _philips_runs(library):
    """Each whole run, where both have data. The second takes the nearest voxels of the first."""
    first, second = (library.fitted(name, {"move": 1}) for name in PHILIPS)
    grid = first.volume
    for each in (first, second):
        shared = lookup(second.volume.mask, second.volume.affine, grid.points)
        volume = grid.within(unmask(shared, grid.mask))
        z, *nulls = (
            lookup(unmask(values, each.volume.mask), each.volume.affine, volume.points)
            for values in (each.volume.values, *each.nulls)
        )
        maps = [Map(volume.filled(z), np.array(nulls))]
        yield Visit(Case("philips", maps), maps)


def one_and_four(library):
    """For each contrast, all four of the repeated runs, and then each alone."""
    for contrast in CONTRASTS:
        fine = [library.ready(contrast, run, "fine") for run in (1, 2, 3, 4)]
        four = fine[:2] + [library.ready(contrast, run, "coarse") for run in (3, 4)]
        yield [Case("repeats", four), *(Case("repeats", [each]) for each in fine)]
