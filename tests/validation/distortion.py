"""Real runs that are given a known field: that of the Philips head."""

import itertools
import shutil
from functools import cached_property

import nibabel as nib
import numpy as np
from scipy import ndimage

from dualres_bids.geometry.grids import Volume, apply_affine, unmask, voxel_volume
from dualres_bids.geometry.register_alike import register
from dualres_bids.images.nifti import read_image
from dualres_bids.preprocess.distortion.opposed import SMOOTHNESS, PhaseEncodedImage, opposed_field
from dualres_bids.records.fit import Fit
from dualres_bids.records.store import load
from dualres_bids.reports.fit.studies import markdown
from tests import fields
from tests import synthetic as syn

from . import bold
from .heads import with_brain
from .raw import Raw
from .registration import in_parallel

ORDERS = [((0, 1, 2), ()), ((1, 0, 2), (0,)), ((2, 0, 1), (1, 2)), ((0, 1, 2), (0, 1))]
SECONDS, CONTRAST = 0.04, "all=living+non_living+gaussian"
SMOOTHNESSES = 0.0003, 0.001, SMOOTHNESS, 0.01, 0.03
#: One run of each person whose whole brain was scanned.
PEOPLE = "repeats-1", "hands", "opennft", "philips-2", "siemens-2mm"


def _volume(data, affine):
    return Volume(data, data != 0, affine)


def _centre_gaps(plain, out):
    """The mm between two fits' centres of the first's activated areas of 1 ml or more.

    The first figure weighs each fit's mean, above half of its peak, in the same tissue. The second
    takes the nearest row of the cluster table, where areas may have merged or split.
    """
    fits = [load(next(folder.rglob("*_fit.npz")), Fit).under(None) for folder in (plain, out)]
    means = [Volume(unmask(f.mean, f.mask), f.mask, f.affine) for f in fits]
    marks = read_image(next(plain.rglob("*desc-decision_mask.nii.gz"))).volume.mask
    labels, gaps = ndimage.label(marks & (means[0].data > 0), np.ones((3, 3, 3)))[0], []
    for label in 1 + np.flatnonzero(
        np.bincount(labels.ravel())[1:] * voxel_volume(fits[0].affine) >= 1000
    ):
        points = means[0].within(ndimage.binary_dilation(labels == label)).points
        values = [fields.at(mean, points, 3) for mean in means]
        own, other = (np.average(points, 0, np.maximum(v - v.max() / 2, 0)) for v in values)
        gaps.append(np.linalg.norm(own - other))

    def listed(folder, least):
        areas = syn.read(next(folder.rglob("*_summary.json")))["Areas"]
        areas = [a for a in areas if a["Sign"] == "positive" and a["VolumeMm3"] >= least]
        return np.array([[area[f"Centre{x}"] for x in "XYZ"] for area in areas])

    return gaps, np.linalg.norm(listed(plain, 1000)[:, None] - listed(out, 0), axis=2).min(axis=1)


class Known:
    def __init__(self, library, heads):
        self.library, self.heads, self.missed = library, heads, []
        self.hertz, self.donor = heads.field("Philips, two phases")
        self.source = library.data / "repeats/sub-01"

    def field_on(self, head):
        """The field at any points, stretched from its own brain's top and sides to this one's."""
        own, theirs = (
            np.percentile(with_brain(v).points, [1, 99], axis=0) for v in (head, self.brain)
        )
        scale = np.ptp(theirs, axis=0) / np.ptp(own, axis=0)
        scale[2] = scale[:2].mean()
        return lambda points: fields.at(self.hertz, theirs[1] + (points - own[1]) * scale)

    @cached_property
    def brain(self):
        """The Philips run, whose brain has no scalp on it."""
        image = nib.load(self.heads.file("philips/2101"))
        return _volume(np.array(image.dataobj[..., 5], np.float32), image.affine)

    def _mean(self, number):
        image = nib.load(self.source / f"func/sub-01_task-objects_run-{number}_bold.nii.gz")
        return _volume(
            np.median(np.array(image.dataobj[..., :11], np.float32), axis=3), image.affine
        )

    @cached_property
    def means(self):
        return {number: self._mean(number) for number in (1, 2, 3)}

    def field_in(self, mean):
        """The field of `repeats`, where a run has the head."""
        field, motion = self.field_on(self.means[1]), register(self.means[1], mean)
        return lambda points: field(apply_affine(motion, points))

    def _app(self, name, kind, encoding):
        """Fit run 1, and for opposed runs run 2. Without an ``encoding`` they are as scanned."""
        root = self.library.cache / "known" / name
        shutil.rmtree(root, ignore_errors=True)
        subject = root / "in/sub-01"
        shutil.copytree(self.source / "anat", subject / "anat", copy_function=shutil.copyfile)
        (subject / "func").mkdir()
        for number in (1, 2) if kind == "runs" else (1,):
            start = subject / f"func/sub-01_task-objects_dir-{'AB'[number - 1]}"
            source = self.source / f"func/sub-01_task-objects_run-{number}"
            for ending in ("bold.json", "events.tsv"):
                shutil.copyfile(f"{source}_{ending}", f"{start}_{ending}")
            path = syn.save(
                nib.load(f"{source}_bold.nii.gz"), start.with_name(f"{start.name}_bold.nii")
            )
            if encoding:
                own = encoding if number == 1 else encoding.opposed()
                own.rewrite(path, self.field_in(self.means[number]))
        if encoding and kind != "runs":
            head = self.means[3]  # Another run, so that its noise is its own.
            fields.write_field_map(
                subject / "fmap/sub-01", kind, self.field_in(head), head, encoding
            )
        line = root / "in", root / "out", "participant", "--no-report", "--nprocs", 1
        done = syn.spawn("dualres-bids", *line, "--contrast", CONTRAST)
        assert done.returncode == 0, done.stderr
        shutil.rmtree(root / "in")
        return root / "out"

    def _errors(self, out, plain, encoding):
        """The mm by which the brain is off, without and with the correction; and its areas'."""
        head, stem = with_brain(self.means[1]), "sub-01_task-objects_dir-A"
        way = encoding.seconds * head.affine[:3, encoding.axis]
        shifts = self.field_in(head)(head.points)[:, None] * way
        found = fields.placed(out, stem, head.points + shifts, way)
        errors = np.linalg.norm(found - fields.placed(plain, stem, head.points, way), axis=1)
        gaps, listed = _centre_gaps(plain, out)
        spread = np.linalg.norm(shifts - shifts.mean(axis=0), axis=1)
        return (
            spread.mean(),
            errors.mean(),
            gaps,
            listed,
            bool(list(out.rglob("*coreg_boldref.nii.gz"))),
        )

    def known(self):
        ways = itertools.product(fields.KINDS, range(3), (SECONDS, -SECONDS))
        cases = [
            (kind, fields.Encoding(axis, seconds, *order))
            for (kind, axis, seconds), order in zip(
                ways, itertools.cycle(ORDERS[:3] + ORDERS[1:3] + ORDERS[3:] * 2)
            )
        ]
        assert self.means
        plain = in_parallel(lambda kind: self._app(f"plain-{kind}", kind, None), ["epi", "runs"])

        def errors(number):
            kind, encoding = cases[number]
            return self._errors(
                self._app(str(number), kind, encoding), plain[kind == "runs"], encoding
            )

        found, rows = in_parallel(errors, range(len(cases))), []
        for kind in fields.KINDS:
            own = [each for each, case in zip(found, cases, strict=True) if case[0] == kind]
            before, after, gaps, listed, taken = zip(*own, strict=True)
            gaps, listed = np.concatenate(gaps), np.concatenate(listed)
            rows.append(
                {
                    "field map": kind,
                    "taken": f"{sum(taken)} of {len(taken)}",
                    "displacement given, mm": f"{np.mean(before):.2f}",
                    "left, mm": f"{np.mean(after):.2f}",
                    "in the worst case": f"{max(after):.2f}",
                    "areas' centres, mm": f"{gaps.mean():.2f}",
                    "of those within 1 mm": f"{np.sum(gaps <= 1)} of {len(gaps)}",
                    "in the cluster table, median mm": f"{np.median(listed):.2f}",
                }
            )
            self.missed += [f"Not met: 0.5 mm by {kind}"] if max(after) > 0.5 else []
        return markdown(rows)

    def _solved(self, name):
        """The mean error in mm at each smoothness, from two volumes of a real run."""
        series, affine = bold.read(name, self.library.data, self.library.more)
        head, encoding = with_brain(_volume(series[..., 20], affine)), fields.Encoding(1, SECONDS)
        field, pair = self.field_on(head), []
        for volume, own in ((20, encoding), (40, encoding.opposed())):
            data = own.scanned(series[..., [volume]], affine, field)[..., 0]
            pair.append(PhaseEncodedImage(_volume(data, affine), own.seconds * affine[:3, 1]))
        found = (opposed_field(*pair, each)[0].data[head.mask] for each in SMOOTHNESSES)
        return [
            np.abs(each - field(head.points)).mean() * np.linalg.norm(pair[0].mm_per_hz)
            for each in found
        ]

    def smoothness(self):
        assert self.brain
        errors = np.array(in_parallel(self._solved, PEOPLE))
        rows = []
        for k, name in enumerate(PEOPLE):
            best = SMOOTHNESSES[np.delete(errors, k, axis=0).mean(axis=0).argmin()]
            figures = {f"{s:g}": f"{e:.2f}" for s, e in zip(SMOOTHNESSES, errors[k], strict=True)}
            rows.append({"run": name, **figures, "chosen by the others": f"{best:g}"})
        return markdown(rows)

    def _distort(self, acq, series, affine, subject):
        """The fine run is encoded one way, and the coarse one the other, with half the readout."""
        own = fields.Encoding(1, SECONDS if acq == "fine" else -SECONDS)
        head, stem = self.means[3], subject / "fmap/sub-01"
        fields.write_field_map(stem, "phasediff", self.field_in(head), head, own)
        field = self.field_in(_volume(series[..., :11].mean(axis=3), affine))
        seconds = SECONDS if acq == "fine" else SECONDS / 2  # Its voxels become twice as long.
        return own.scanned(series, affine, field), own.keys | {"TotalReadoutTime": seconds}

    def fusion(self):
        raw, distort = Raw(self.library), {"distort": self._distort}
        cases = {
            "as scanned": {},
            "distorted, and corrected": distort,
            "distorted, and left so": distort | {"options": ["--no-correct-distortion"]},
        }
        found = {name: raw.scores(**how)["the nine cases"][-1] for name, how in cases.items()}
        plain, corrected, _ = found.values()
        self.missed += (
            ["Not met: r within 2% after the correction"] if corrected < 0.98 * plain else []
        )
        return markdown([{"the runs": name, "r": f"{r:.3f}"} for name, r in found.items()])
