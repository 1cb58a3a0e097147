"""The registration of real runs to their T1w images, and the check of a placement."""

import multiprocessing
from functools import cache, cached_property

import numpy as np
from scipy import ndimage

from dualres_bids.clinical.underlay import likeness_in, underlay_of
from dualres_bids.geometry.brain import brain_mask
from dualres_bids.geometry.grids import Volume, apply_affine, voxel_edges
from dualres_bids.geometry.inside_head import Head
from dualres_bids.geometry.register_to_anatomy import RegistrationTarget
from dualres_bids.geometry.resampling import nearest_on
from dualres_bids.geometry.rigid import displacement, rigid_matrix
from dualres_bids.geometry.sameness import SAME_DETAIL
from dualres_bids.reports.fit.studies import markdown
from dualres_bids.resources import usable_cpus

from . import bold

OWN = ("repeats-1", "ge", "siemens-3mm", "siemens-2mm")
STARTS, SHIFTS, COPIES = 20, (6, 10, 15, 20, 30), 4
SLAB_MM = 35
#: This is no copy, but the map would lie rightly on it. It has no target.
NOISIER = "given new noise of 3%"


_TASKS = []


def _call(item):
    return _TASKS[-1](item)


def in_parallel(task, items):
    """Forked processes, so that ``task`` and its images need not be pickled."""
    _TASKS.append(task)
    with multiprocessing.get_context("fork").Pool(usable_cpus()) as pool:
        return pool.map(_call, items, chunksize=1)


def _shift(vector):
    return rigid_matrix(np.r_[vector, 0, 0, 0], np.zeros(3))


def _with_lesion(run, anatomy, motion):
    """A ball of 40 mm at one side: dark in the T1w image, and in the run bright around a void."""
    points = run.points
    centre = points.mean(axis=0) + np.array([30, 10, 0])

    def depth(volume, at):
        every = apply_affine(volume.affine, np.moveaxis(np.indices(volume.data.shape), 0, -1))
        return np.linalg.norm(every - at, axis=-1)

    near, level = depth(run, centre), np.median(run.values)
    data = np.select([near < 10, near < 20], [0.1 * level, 1.6 * level], run.data).astype("f4")
    grey = np.where(depth(anatomy, apply_affine(motion, centre)) < 20, 0.4, 1) * anatomy.data
    return _masked(data, run.affine), Volume(grey, anatomy.mask, anatomy.affine)


def _masked(data, affine):
    return Volume(data, brain_mask(Volume(data, data != 0, affine)), affine)


def _versions(image, brain, stranger):
    """The fit's image and the series. The first `COPIES` of them are the same scan."""
    data = image.data.astype(np.float32)
    inside = nearest_on(brain.mask.view(np.uint8), brain.affine, data.shape, image.affine) > 0
    i, j, k = np.ix_(*(np.linspace(-1, 1, n, dtype=np.float32) for n in data.shape))
    shift = stranger.points[::99].mean(axis=0) - image.points[::99].mean(axis=0)
    other = nearest_on(stranger.data, _shift(-shift) @ stranger.affine, data.shape, image.affine)
    noise = np.random.default_rng(0).normal(0, 0.03 * np.median(data[inside]), data.shape)
    return {
        "unchanged": (data, data),
        "defaced, into the brain": (data * (j - k < 0.5), data),
        "without the skull": (data * inside, data),
        "shaded by ±40%": (data * (1 + 0.4 * i * np.cos(j + k)), data),
        "moved by half a voxel on each axis": (
            data,
            ndimage.shift(data, 0.5, order=3) * (data > 0),
        ),
        "moved by one slice": (data, np.roll(data, 1, axis=2)),
        "mirrored": (data, data[::-1]),
        "of another person": (data, other),
        NOISIER: (data, data + noise * (data > 0)),
    }


class Registrations:
    def __init__(self, library):
        self.library, self.missed = library, []
        self.mean, self.t1w = cache(self._mean), cache(self._t1w)

    def _mean(self, name):
        run = self.library.run(name)
        return _masked(run.series.mean(axis=3), run.affine)

    def _t1w(self, name):
        data, affine = bold.anatomy(name, self.library.data, self.library.more)
        return Volume(data, data != 0, affine)

    @cached_property
    def answers(self):
        return {n: RegistrationTarget(self.t1w(n)).register(self.mean(n), [np.eye(4)]) for n in OWN}

    def _from_starts(self, name, lesion):
        run, image, answer = self.mean(name), self.t1w(name), self.answers[name]
        clean = answer.motion
        if lesion:
            run, image = _with_lesion(run, image, clean)
        anatomy, rng, hits, silent = RegistrationTarget(image), np.random.default_rng(0), 0, 0
        answer = anatomy.register(run, [np.eye(4)])
        for _ in range(STARTS):
            shift, turn = (10 * way / np.linalg.norm(way) for way in rng.normal(size=(2, 3)))
            start = rigid_matrix(np.r_[shift, np.radians(turn)], run.points.mean(axis=0)) @ clean
            found = anatomy.register(run.moved(start), [np.eye(4)])
            near = displacement(run, np.linalg.inv(answer.motion) @ found.motion @ start) <= 0.5
            hits, silent = hits + (near and found.trusted), silent + (found.trusted and not near)
        against = np.linalg.inv(clean) @ answer.motion if lesion else clean
        return {
            "run": name + ", with a lesion" * lesion,
            "starts that end within 0.5 mm": f"{hits} of {STARTS}",
            "misses not flagged": silent,
            "likeness": f"{answer.likeness:.2f}",
            "moved, mm": f"{displacement(run, against):.1f}",
        }

    def registration(self):
        assert self.answers  # Once, before the processes part.
        trials = [(name, lesion) for lesion in (False, True) for name in OWN]
        rows = in_parallel(lambda trial: self._from_starts(*trial), trials)
        for row in rows:
            run, hits, silent, *_ = row.values()
            if int(hits.split()[0]) < STARTS - 1 or silent:
                self.missed.append(f"Not met: the registration of {run}")
        return markdown(rows)

    def _slabs(self, name):
        run, whole, anatomy = (
            self.mean(name),
            self.answers[name].motion,
            RegistrationTarget(self.t1w(name)),
        )
        count, row = round(SLAB_MM / voxel_edges(run.affine)[2]), {"run": name}
        for place, quantile in {"low": 0.25, "middle": 0.55, "high": 0.85}.items():
            middle = np.quantile(np.nonzero(run.mask)[2], quantile)
            first = int(np.clip(middle - count / 2, 0, run.mask.shape[2] - count))
            slab = _masked(run.data[..., first : first + count], run.affine @ _shift([0, 0, first]))
            found = anatomy.register(slab, [np.eye(4)])
            error = displacement(slab, np.linalg.inv(whole) @ found.motion)
            row[place] = f"{error:.1f} mm, {found.likeness:.2f}" if found.trusted else "flagged"
        return row

    def slabs(self):
        assert self.answers
        rows = in_parallel(self._slabs, OWN)
        for run, *cells in (row.values() for row in rows):
            far = [cell for cell in cells if cell == "flagged" or float(cell.split()[0]) > 1.5]
            self.missed += [f"Not met: slabs of {run} within 1.5 mm"] if far else []
        return markdown(rows)

    def strangers(self):
        surplus = "repeats-3", "repeats-4", "moving"
        people = {name: bold.RUNS[name][0] for name in bold.RUNS if name not in surplus}
        anatomies = {name: RegistrationTarget(self.t1w(name)) for name in OWN[:3]}
        pairs = [(self.mean(n), a) for n in people for a in anatomies if people[n] != people[a]]
        mirror = np.diag([-1.0, 1, 1, 1])
        kinds = {
            "another person's": pairs,
            "its own, mirrored": [
                (self.mean(n).moved(mirror), n.replace("2mm", "3mm")) for n in OWN
            ],
        }
        rows = []
        for kind, trials in kinds.items():
            found = in_parallel(lambda t: anatomies[t[1]].register(t[0], [np.eye(4)]), trials)
            flagged = sum(not each.trusted for each in found)
            top = max(each.likeness for each in found)
            rows.append(
                {
                    "the T1w image": kind,
                    "flagged": f"{flagged} of {len(found)}",
                    "highest likeness": f"{top:.2f}",
                }
            )
            self.missed += [f"Not met: a T1w image that is {kind} is flagged"] * (
                flagged < len(found)
            )
        return markdown(rows)

    def _placements(self, name):
        run, head = self.mean(name).moved(self.answers[name].motion), Head(self.t1w(name))
        mask, (_, rows, slices) = run.mask, np.indices(run.mask.shape)
        masks = [mask, ndimage.binary_dilation(mask, np.ones((3, 3, 3)))]
        masks += [run.data > 0.1 * np.percentile(run.data, 98), mask & (rows < mask.shape[1] // 2)]
        masks.append(mask & (np.abs(slices - mask.shape[2] // 2 - 2.5) < 3))
        trials = [(0, np.zeros(3), each) for each in masks]
        trials += [(s, s * way, mask) for s in SHIFTS for way in np.diag([1, -1, 1])]
        failed = []
        for shift, vector, own in trials:
            affine = _shift(vector) @ run.affine
            for reference in (Volume(run.data, run.data != 0, affine), None):
                verdict = head.judge(Volume(own, own, affine), reference, [np.eye(4)], True)
                failed.append((reference is not None, shift, bool(verdict.error)))
        return failed

    def copies(self):
        """The export's test of content, between each T1w image and others on its grid."""
        names, found = ("repeats-1", "ge", "siemens-2mm"), {}
        for name, stranger in zip(names, ("ge", "repeats-1", "repeats-1"), strict=True):
            image, brain = self.t1w(name), self.mean(name).moved(self.answers[name].motion)
            for kind, (own, theirs) in _versions(image, brain, self.t1w(stranger)).items():
                stored = underlay_of("", Volume(own, own != 0, image.affine), brain.points)
                likeness = likeness_in(stored, brain.mask, brain.affine, theirs, image.affine)
                found.setdefault(kind, []).append(likeness)
        rows = []
        for number, (kind, values) in enumerate(found.items()):
            accepted = sum(value >= SAME_DETAIL for value in values)
            if kind != NOISIER and accepted != len(values) * (number < COPIES):
                self.missed.append(f"Not met: the export's verdict on an image that is {kind}")
            likeness = ", ".join(f"{value:.2f}" for value in values)
            rows.append(
                {"one of the two is": kind, "likeness": likeness, "accepted": f"{accepted} of 3"}
            )
        return markdown(rows)

    def placement(self):
        assert self.answers
        results = [each for own in in_parallel(self._placements, OWN) for each in own]
        rows = []
        for kind, text in ((True, "the reference image"), (False, "the mask alone")):
            rows.append({"judged by": text})
            for shift in (0, *SHIFTS):
                own = [failed for k, s, failed in results if (k, s) == (kind, shift)]
                rows[-1][f"{shift} mm off" if shift else "in place"] = f"{sum(own)} of {len(own)}"
        self.missed += ["Not met: no right placement fails"] * any(
            f for _, s, f in results if not s
        )
        return markdown(rows)
