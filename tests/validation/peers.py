"""Published ways to mark one person's map, for comparison with the areas rule.

Each is given the score that *practice* (smoothing and a threshold) uses, and returns a statistic
(n,). Its marks are the voxels where that reaches a threshold.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pytfce
from scipy import ndimage, special, stats

from dualres_bids.geometry.grids import bounding_box, unmask, voxel_edges

from . import scoring
from .fits import in_parallel
from .mixture import fit_mixture
from .tuning import MAX_MARKED_NULLS

#: The false discovery rate of the mixture's clusters, and the family-wise error rate of pTFCE.
ALPHA = 0.05
#: The roughness of a Gaussian field per resel. Times the resels, it is FSL's DLH times the volume.
ROUGHNESS = (4 * np.log(2)) ** 1.5


@dataclass(frozen=True)
class ScoreMap:
    """A ``score`` (n,) in ``mask``, with voxels of ``edges`` mm and noise of so many ``resels``."""

    score: np.ndarray
    mask: np.ndarray
    edges: np.ndarray
    resels: float


def count_resels(noises, mask):
    """The resels in ``mask``, from how neighbours correlate in some maps (b, n) of noise.

    Noise that is smoothed to a FWHM of w voxels has a correlation of 2 ** (-2 / w²).
    """
    volumes = np.array([np.where(mask, unmask(noise, mask), np.nan) for noise in noises])
    resels = mask.sum()
    for axis in (1, 2, 3):
        correlation = 1 - np.nanmean(np.diff(volumes, axis=axis) ** 2) / (2 * np.nanvar(volumes))
        resels /= np.sqrt(-2 / np.log2(correlation))
    return resels


def score_map_of(maps):
    """The score of some runs, with the smoothness of their null maps, which stand for residuals."""
    fine = maps[0].volume
    mask = fine.mask[bounding_box(fine.mask)]
    noises = [
        scoring.score([replace(run, volume=run.volume.filled(run.nulls[k])) for run in maps])
        for k in range(min(len(run.nulls) for run in maps))
    ]
    return ScoreMap(scoring.score(maps), mask, voxel_edges(fine.affine), count_resels(noises, mask))


def _expected_clusters(z, resels):
    """The Euler characteristic that a Gaussian field is expected to have above ``z``."""
    return resels * ROUGHNESS / (2 * np.pi) ** 2 * (z**2 - 1) * np.exp(-(z**2) / 2)


def cluster_p_values(sizes, z, score_map):
    """The chance that a cluster of noise above ``z`` has k voxels or more (Friston et al. 1994).

    p = exp(-(Γ(5/2) k / E) ** (2/3)), where E is the expected size of a cluster.
    """
    clusters = max(_expected_clusters(z, score_map.resels), np.finfo(float).eps)
    expected_size = len(score_map.score) * stats.norm.sf(z) / clusters
    return np.exp(-((special.gamma(2.5) * sizes / expected_size) ** (2 / 3)))


def practice(score_map):
    """Smoothing and a threshold: the score, in the parts that practice marks."""
    return np.where(scoring.over_four(score_map.score, score_map.mask), score_map.score, 0)


def mixture(score_map):
    """Gorgolewski et al. (2012): -log q of the clusters above the mixture's threshold.

    As in the authors' code, the cluster with the largest sum is kept if no other is.
    """
    fit = fit_mixture(score_map.score)
    numbers = scoring.parts(score_map.score > fit.threshold, score_map.mask)
    if not numbers.any():
        return np.zeros(len(numbers))
    z = (fit.threshold - fit.noise_mean) / fit.noise_sd
    p = cluster_p_values(np.bincount(numbers)[1:], z, score_map)
    q = np.maximum(stats.false_discovery_control(p), np.finfo(float).tiny)
    if q.min() > ALPHA:
        q[np.bincount(numbers, score_map.score)[1:].argmax()] = ALPHA
    return np.r_[0, -np.log(q)][numbers]


def ample(score_map):
    """Voyvodic (2006): the peak of each area, in the voxels that have half of it or more.

    The method wants regions drawn by hand. Here each cluster of practice is an area, and its region
    is the tissue that is nearer to it than to another. Only what joins the cluster is marked.
    """
    seeds = scoring.parts(scoring.over_four(score_map.score, score_map.mask), score_map.mask)
    statistic = np.zeros(len(seeds))
    if not seeds.any():
        return statistic
    volume = unmask(seeds, score_map.mask)
    nearest = ndimage.distance_transform_edt(
        volume == 0, score_map.edges, False, return_indices=True
    )
    regions = volume[tuple(nearest)][score_map.mask]
    for area in range(1, seeds.max() + 1):
        peak = score_map.score[seeds == area].max()
        upper = (regions == area) & (score_map.score >= peak / 2)
        numbers = scoring.parts(upper, score_map.mask)
        statistic[upper & np.isin(numbers, numbers[seeds == area])] = peak
    return statistic


def ptfce(score_map):
    """Spisák et al. (2019): the enhanced z, less the threshold for the family-wise error."""
    smoothness = {
        "V": len(score_map.score),
        "n_resels": score_map.resels,
        "Rd": score_map.resels * ROUGHNESS,
    }
    result = pytfce.ptfce_baseline(
        unmask(score_map.score, score_map.mask),
        score_map.mask,
        smooth_override=smoothness,
        use_lut=False,  # It would write its tables into the working directory.
        verbose=False,
    )
    return result["Z_enhanced"][score_map.mask] - pytfce.fwer_z_threshold(score_map.resels, ALPHA)


@dataclass(frozen=True)
class Peer:
    """A method, as the function that gives its ``statistic`` (n,) for a `ScoreMap`."""

    statistic: Callable
    #: The threshold with which the method is ordinarily used.
    usual: float


PEERS = {
    "practice": Peer(practice, 4.0),
    "mixture": Peer(mixture, -np.log(ALPHA)),
    "AMPLE": Peer(ample, 4.0),
    "pTFCE": Peer(ptfce, 0.0),
}


def statistics(maps):
    """Each peer's statistic (n,) for activation in the runs ``maps``."""
    score_map = score_map_of(maps)
    return {name: peer.statistic(score_map) for name, peer in PEERS.items()}


def maxima(maps):
    """Each peer's highest statistic, for either sign."""
    score_map = score_map_of(maps)
    negated = replace(score_map, score=-score_map.score)
    return {
        name: max(peer.statistic(score_map).max(), peer.statistic(negated).max())
        for name, peer in PEERS.items()
    }


def strict_threshold(peer, null_maxima, share):
    """The usual threshold, raised until at most a ``share`` of the null fits reach it."""
    allowed = int(share * len(null_maxima))
    highest_unmarked = np.sort(null_maxima)[::-1][allowed]
    return max(peer.usual, np.nextafter(highest_unmarked, np.inf))


class Peers:
    """The peers' marks in some pairs of `Visits`, and in the ``nulls``, which are cases.

    A ``strict`` peer first asks, as the areas rule does, whether the map has anything. Its highest
    statistic must reach a threshold that only a few of the other people's null fits reach: the
    same share as the areas rule may mark. A map that passes has its usual marks.
    """

    def __init__(self, pairs, nulls):
        distinct = {id(visit): visit.case.maps for pair in pairs for visit in pair.both}
        by_visit = in_parallel(statistics, distinct.values())
        self._statistics = dict(zip(distinct, by_visit, strict=True))
        self._null_people = np.array([case.name for case in nulls])
        by_null = in_parallel(maxima, [case.maps for case in nulls])
        self._null_maxima = {name: np.array([null[name] for null in by_null]) for name in PEERS}

    def threshold(self, name, strict, person):
        """What the highest statistic of this person's map must reach, for it to have any marks."""
        if not strict:
            return PEERS[name].usual
        others = self._null_maxima[name][self._null_people != person]
        return strict_threshold(PEERS[name], others, MAX_MARKED_NULLS)

    def marks(self, name, strict, pair):
        """The marks (n,) of both visits."""
        threshold = self.threshold(name, strict, pair.person)
        both = (self._statistics[id(visit)][name] for visit in pair.both)
        return [(values >= PEERS[name].usual) & (values.max() >= threshold) for values in both]

    def unmarked_nulls(self, name, strict):
        """For each null fit, whether it has no marks."""
        thresholds = [self.threshold(name, strict, person) for person in self._null_people]
        return self._null_maxima[name] < thresholds
