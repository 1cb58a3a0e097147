"""Real maps to fit, each with a truth that the fit does not see.

The coarse runs are made by averaging a series over 2 x 2 x 1 voxels. They have real noise, but are
no real second resolution.
"""

import itertools
import pickle
import warnings
from dataclasses import dataclass, replace
from functools import cache, lru_cache

import nibabel as nib
import numpy as np
import pandas as pd
from nilearn.glm.first_level import make_first_level_design_matrix
from scipy import ndimage

from dualres_bids.geometry.grids import Volume, apply_affine, unmask, voxel_edges
from dualres_bids.geometry.resampling import FWHM_PER_SIGMA
from dualres_bids.images.statmaps import read_zmap
from dualres_bids.preprocess.glm import fit_series
from tests.validation import bold
from tests.validation.bold import PHILIPS

PAIRS, OTHER_PAIRS = ((1, 2), (3, 4), (4, 1)), ((2, 3), (3, 1), (2, 4))
CONTRASTS = {
    "all": {"living": 1, "non_living": 1, "gaussian": 1},
    "objects": {"living": 1, "non_living": 1, "gaussian": -2},
    "living": {"living": 1, "non_living": -1},
}
LOCALIZER = (
    {"face": 1, "house": -1},
    {"scene": 1, "house": 1, "body": -1, "face": -1},
    {"body": 1, "object": 1, "scramble": -2},
)
#: The runs in which made-up designs are fitted.
NULL_RUNS = ("repeats-2", "repeats-3", "localizer", "opennft", "philips-1", "philips-2")
RESTING = ("ge", "siemens-3mm", "siemens-2mm")


@dataclass(frozen=True)
class Map:
    """A z map, and null maps (b, voxels) of the same run."""

    volume: Volume
    nulls: np.ndarray


@dataclass(frozen=True)
class Case:
    """Maps, the fine one first. ``error`` is a second draw of the noise in ``truth``, if known."""

    name: str
    maps: list
    truth: np.ndarray | None = None
    error: np.ndarray | None = None


@cache
def _read(path):
    return read_zmap(path).volume


def _coarse(run):
    def pooled(data):
        x, y = (n // 2 for n in data.shape[:2])
        return data[: 2 * x, : 2 * y].reshape(x, 2, y, 2, *data.shape[2:]).mean(axis=(1, 3))

    scale = nib.affines.from_matvec(np.diag([2, 2, 1]), [0.5, 0.5, 0])
    return pooled(run.series), pooled(run.mask) >= 0.5, run.affine @ scale


def made_up(rng, seconds):
    period = rng.uniform(20, 60) if seconds > 90 else rng.uniform(16, 30)
    onsets = np.arange(rng.uniform(-period, 0), seconds, period)
    return pd.DataFrame({"onset": onsets, "duration": period / 2, "trial_type": "made_up"})


class Library:
    """The cases, from the real data and a cache of what is slow to compute."""

    def __init__(self, data, more, folder):
        self.data, self.more, self.cache = data, more, folder
        self.run = lru_cache(2)(self._run)

    @staticmethod
    def person(run):
        return bold.RUNS[run][0]

    def _run(self, name):
        return bold.load(name, self.data, self.more, self.cache)

    def fitted(self, name, weights, part=(0, 1), coarse=False, seed=None, fwhm=0):
        """The map of the k-th of n parts of a run; with a ``seed``, of a made-up design."""
        key = "_".join(
            map(
                str,
                [name, *(x for w in weights.items() for x in w), *part, coarse, seed]
                + [fwhm] * bool(fwhm),
            )
        )
        path = self.cache / f"{key}.pickle"
        if not path.exists():
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                made = self._fit(self.run(name), weights, part, coarse, seed, fwhm)
            path.write_bytes(pickle.dumps(made))
        return pickle.loads(path.read_bytes())

    def _fit(self, run, weights, part, coarse, seed, fwhm):
        series, mask, affine = _coarse(run) if coarse else (run.series, run.mask, run.affine)
        if fwhm:  # As FEAT and SPM do, before the model is fitted.
            sigma = fwhm / FWHM_PER_SIGMA / voxel_edges(affine)
            series = ndimage.gaussian_filter(series * mask[..., None], (*sigma, 0))
        volumes = np.array_split(np.arange(series.shape[3]), part[1])[part[0]]
        times = (volumes + 0.5) * run.tr
        tables = [] if run.events is None else [run.events]
        if seed is not None:
            tables.append(made_up(np.random.default_rng(seed), times[-1] - times[0]))
            tables[-1]["onset"] += times[0]
        events = pd.concat(tables)
        events = events[(events.onset > times[0] - 24) & (events.onset < times[-1] - 4)]
        design = make_first_level_design_matrix(
            times, events, "spm + derivative", high_pass=0.011, add_regs=run.motion[volumes]
        )
        vector = np.array([weights.get(column, 0.0) for column in design.columns])
        assert np.count_nonzero(vector) == len(weights), (run.name, weights, part)
        data = series[mask][:, volumes].T
        (z,), (nulls,) = fit_series(data, design.to_numpy(), [vector], run.tr, "ar1")
        return Map(Volume(unmask(z, mask), mask, affine), nulls)

    def ready(self, name, run, kind):
        """A map of repeats-z, with the six null maps beside it."""

        def read(contrast):
            return _read(self.data / f"repeats-z/{contrast}_run-{run}_{kind}.nii.gz")

        volume = read(name)
        return Map(volume, np.array([read(f"null{k}").data[volume.mask] for k in range(6)]))

    def nine(self, pairs=PAIRS):
        for name, pair in itertools.product(CONTRASTS, pairs):
            maps = [self.ready(name, *each) for each in zip(pair, ("fine", "coarse"), strict=True)]
            others = sorted({1, 2, 3, 4} - set(pair))
            a, b = (self.ready(name, k, "fine").volume.data[maps[0].volume.mask] for k in others)
            yield Case(f"{name} {pair[0]}, {pair[1]}", maps, (a + b) / 2, (a - b) / 2)

    def smoothed(self, fwhm):
        """The nine cases, from series that were all smoothed."""
        for (name, weights), pair in itertools.product(CONTRASTS.items(), PAIRS):
            order = [*pair, *sorted({1, 2, 3, 4} - set(pair))]
            *maps, a, b = (
                self.fitted(f"repeats-{run}", weights, coarse=k == 1, fwhm=fwhm)
                for k, run in enumerate(order)
            )
            a, b = a.volume.values, b.volume.values
            yield Case(f"{name} {pair[0]}, {pair[1]}", maps, (a + b) / 2, (a - b) / 2)

    def lone(self):
        """The nine cases without their coarse map."""
        return (replace(case, maps=case.maps[:1]) for case in self.nine())

    def pieces(self):
        """A third or a quarter of two runs, against the whole of the two others."""
        choices = [("all", {"living": 1, "non_living": 1}, 4), ("living", CONTRASTS["living"], 3)]
        for (name, weights, parts), (k, pair) in itertools.product(choices, enumerate(PAIRS)):
            maps = [
                self.fitted(f"repeats-{run}", weights, (k % 2, parts), coarse)
                for run, coarse in zip(pair, (False, True), strict=True)
            ]
            whole = CONTRASTS[name]
            others = sorted({1, 2, 3, 4} - set(pair))
            a, b = (self.fitted(f"repeats-{run}", whole).volume.values for run in others)
            yield Case(f"{name} {pair[0]}, {pair[1]}", maps, (a + b) / 2, (a - b) / 2)

    def _thirds(self, name, weights):
        for k in range(3):
            maps = [
                self.fitted(name, weights, (k, 3)),
                self.fitted(name, weights, ((k + 1) % 3, 3), True),
            ]
            truth = self.fitted(name, weights, ((k + 2) % 3, 3))
            yield Case(f"{name}, third {k + 1}", maps, truth.volume.values, truth.nulls[0])

    def _halves(self, name, weights):
        halves = [self.fitted(name, weights, (k, 2)) for k in range(2)]
        for k in range(2):
            yield Case(
                f"{name} {' '.join(weights)}, half {k + 1}",
                [halves[k]],
                halves[1 - k].volume.values,
                halves[1 - k].nulls[0],
            )

    def localizer(self):
        """Each half of the run alone, against the other. A half has one block of each kind."""
        for weights in LOCALIZER:
            yield from self._halves("localizer", weights)

    def opennft(self):
        """Two thirds of the run as a pair, and each half alone, against the rest."""
        yield from self._thirds("opennft", {"regulate": 1})
        yield from self._halves("opennft", {"regulate": 1})

    def philips(self):
        for name in PHILIPS:
            yield from self._thirds(name, {"move": 1})

    def null(self, name, seed, paired):
        """Made-up designs, in a whole run or in its two halves."""
        if not paired:
            return [self.fitted(name, {"made_up": 1}, seed=seed)]
        return [self.fitted(name, {"made_up": 1}, (k, 2), bool(k), seed) for k in range(2)]

    def with_blob(self, maps, seed, peak, fwhm):
        """Null maps with one Gaussian response, 1.4 times as high in the coarse run; and it."""
        fine = maps[0].volume
        inner = np.argwhere(ndimage.binary_erosion(fine.mask, iterations=2))
        centre = apply_affine(fine.affine, np.random.default_rng(seed).choice(inner))

        def blob(points):
            return peak * 0.5 ** (4 * np.square(points - centre).sum(axis=1) / fwhm**2)

        added = []
        for k, each in enumerate(maps):
            volume = each.volume
            corners = np.array([[-1, -1, 0], [-1, 1, 0], [1, -1, 0], [1, 1, 0]]) / 4 * k
            average = np.mean([blob(volume.points + volume.affine[:3, :3] @ c) for c in corners], 0)
            values = (volume.values + 1.4**k * average).astype(np.float32)
            added.append(replace(each, volume=volume.filled(values)))
        return added, blob(fine.points)

    def blobs(self):
        """One small response in real null maps. The truth is that response, without noise."""
        for seed, name in enumerate(NULL_RUNS):
            for paired in (True, False):
                shape = (4.0, 12.0) if seed % 2 else (5.0, 9.0)
                maps, truth = self.with_blob(self.null(name, seed, paired), seed, *shape)
                yield Case(f"{name}, {1 + paired} maps", maps, truth, 0 * truth)

    def whole(self):
        """The other people's whole runs, alone and as the one real pair."""
        motor = [self.fitted(name, {"move": 1}) for name in PHILIPS]
        yield Case("philips", motor)
        yield from (Case("philips", [each]) for each in motor)
        yield Case("forrest", [self.fitted("localizer", {"face": 1, "house": -1})])
        yield Case("opennft", [self.fitted("opennft", {"regulate": 1})])

    def nulls(self):
        """Fits with no response, by person: single maps, then pairs."""
        for run, k in itertools.product((1, 2, 3, 4), range(6)):
            fine = self.ready(f"null{k}", run, "fine")
            coarse = self.ready(f"null{(k + 1) % 6}", run % 4 + 1, "coarse")
            yield from (Case("repeats", [fine]), Case("repeats", [fine, coarse]))
        for name in (*NULL_RUNS[2:], "hands", *RESTING):
            for seed, paired in itertools.product(range(6), (False, True)):
                if not (paired and name in RESTING):  # These are too short to halve.
                    yield Case(self.person(name), self.null(name, seed, paired))
