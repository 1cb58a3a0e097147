"""Real field maps: two heads with a T1w image and a run, and four more opposed pairs.

`more_folder` holds the trees of neurolabusc/dcm_qa_xa30, neurolabusc/dcm_qa_philips_enh,
neurolabusc/dcm_qa_polar and ivartz/epi_corrections, by those names.
"""

import gzip
import itertools
import shutil
import subprocess
import tempfile
from functools import cached_property
from pathlib import Path

import dcm2niix
import nibabel as nib
import numpy as np

from dualres_bids.geometry.brain import brain_mask
from dualres_bids.geometry.grids import Volume, apply_affine
from dualres_bids.geometry.register_to_anatomy import RegistrationTarget
from dualres_bids.images.nifti import read_image
from dualres_bids.preprocess.distortion.opposed import SMOOTHNESS, PhaseEncodedImage, opposed_field
from dualres_bids.preprocess.distortion.shifts import Readout, VoxelShiftMap
from dualres_bids.records.distortion import Distortion
from dualres_bids.records.store import load
from dualres_bids.reports.fit.studies import markdown
from dualres_bids.steps.run.distortion import correct_distortion
from dualres_bids.steps.run.fieldmap import estimate_fieldmap
from dualres_bids.steps.run.reference import estimate_reference
from tests import fields
from tests import synthetic as syn

from .registration import in_parallel

SERIES = {
    "xa30": ("dcm_qa_xa30/In", [f"{n}_*/*" for n in (6, 7, 8, 9, 10, 17)]),
    "philips": ("dcm_qa_philips_enh/In/cl", ["1301_*", "2001_*", "2101_*"]),
    "ge": ("dcm_qa_polar/In", ["*/*"]),
}
#: Each field map's kind, files and magnitude, by the converter's names.
MAPS = {
    "XA30, phase difference": ("phasediff", ["xa30/9_e2_ph"], "xa30/8_e1"),
    "XA30, opposed b0 images": ("opposed", ["xa30/10", "xa30/17"], None),
    "Philips, two phases": ("phases", [f"philips/2001_e{n}_ph" for n in (1, 2)], "philips/2001_e1"),
    **{
        f"GE {a}": ("opposed", [f"ge/{a}", f"ge/{b}"], None)
        for a, b in ((6, 1006), (8, 1008), (9, 7))
    },
}
#: Each head's run and T1w image.
RUNS = {"XA30": ("xa30/7", "xa30/6"), "Philips": ("philips/2101", "philips/1301")}
GE = [name for name in MAPS if name.startswith("GE")]


def with_brain(volume):
    return Volume(volume.data, brain_mask(volume), volume.affine)


class Heads:
    def __init__(self, library):
        self.library, self.missed, self.folder = library, [], library.cache / "heads"
        for name, (tree, patterns) in SERIES.items():
            if not (self.folder / name).exists():
                self._convert([f for p in patterns for f in (library.more / tree).glob(p)], name)

    def _convert(self, files, name):
        assert files, f"{SERIES[name][0]} is missing"
        with tempfile.TemporaryDirectory() as source, tempfile.TemporaryDirectory() as made:
            for number, file in enumerate(files):
                content = file.read_bytes()
                packed = file.suffix == ".gz"
                Path(source, f"{number}.dcm").write_bytes(
                    gzip.decompress(content) if packed else content
                )
            line = [dcm2niix.bin, "-g", "i", "-z", "n", "-f", "%s", "-o", made, source]
            subprocess.run(line, check=True, capture_output=True)
            shutil.copytree(made, self.folder / name)

    def file(self, name):
        return self.folder / f"{name}.nii"

    def estimate(self, name, **keys):
        kind, files, magnitude = MAPS[name]
        folder, files = Path(tempfile.mkdtemp(dir=self.folder)), list(map(self.file, files))
        sidecars = [[f.with_suffix(".json"), syn.write(folder / "more.json", keys)] for f in files]
        return estimate_fieldmap(
            kind, files, folder, "auto", magnitude and self.file(magnitude), sidecars
        )

    @cached_property
    def estimates(self):
        return dict(zip(MAPS, in_parallel(self.estimate, list(MAPS)), strict=True))

    def field(self, name):
        """The field in Hz, and the head with its brain as the mask."""
        hertz, head = (
            read_image(self.estimates[name][key]).volume for key in ("fieldmap", "magnitude")
        )
        return hertz, with_brain(head)

    def _corrected(self, head, estimate, **keys):
        """A head's run with an estimate: its record, and its warnings."""
        (run, anat), folder = map(self.file, RUNS[head]), Path(tempfile.mkdtemp(dir=self.folder))
        reference = estimate_reference(run, folder, "auto")["reference"]
        sidecars = run.with_suffix(".json"), syn.write(folder / "more.json", keys)
        given = {f"{key}_file": value for key, value in estimate.items()}
        found = correct_distortion(reference, sidecars, folder, "auto", anat=anat, **given)
        return load(found["distortion"], Distortion), found["notices"]

    def _gap(self, first, second, mm_per_hertz):
        """The median mm between two fields of one head, with and without a linear shim."""
        (own, head), (other, theirs) = self.field(first), self.field(second)
        motion = (
            RegistrationTarget(Volume(theirs.data, theirs.data != 0, theirs.affine))
            .register(head, [np.eye(4)])
            .motion
        )
        gaps = fields.at(own, head.points) - fields.at(other, apply_affine(motion, head.points))
        design = np.c_[np.ones(len(gaps)), head.points]
        flat = gaps - design @ np.linalg.lstsq(design, gaps)[0]
        return np.median(np.abs([gaps, flat]), axis=1) * mm_per_hertz

    def _mm_per_hertz(self, name):
        seconds = syn.read(self.file(name).with_suffix(".json"))["TotalReadoutTime"]
        return seconds * nib.load(self.file(name)).header.get_zooms()[1]

    def epic(self, smoothness=SMOOTHNESS):
        """The pair's correlation in the head before and after, and the mm from EPIC's answer."""
        folder = self.library.more / "epi_corrections/epic_src/bin/testenv"
        names = "img-mgz/EPI_forward.mgz", "img-mgz/EPI_reverse.mgz", "out_new/d.mgz"
        images = [nib.load(folder / name) for name in names]
        a, b, theirs = (
            Volume(i.get_fdata(dtype="f4"), np.ones(i.shape, bool), i.affine) for i in images
        )
        pair = [(a, Readout(1, 1.0)), (b, Readout(1, -1.0))]
        field, motion = opposed_field(
            *(PhaseEncodedImage(v, r.mm_per_hz(v.affine)) for v, r in pair), smoothness
        )
        own = VoxelShiftMap.of(field, a, pair[0][1], np.eye(4)).unwarped(a.data)
        other = VoxelShiftMap.of(field, b, pair[1][1], np.linalg.inv(motion)).unwarped(b.data)
        other = fields.at(
            Volume(other, None, b.affine), fields.points_of(own.shape, motion @ a.affine), 3
        )
        head = a.data > a.data.mean()
        before, after = (
            np.corrcoef(x[head], y[head])[0, 1] for x, y in ((a.data, b.data), (own, other))
        )
        return (
            before,
            after,
            np.abs(field.data - theirs.data)[head].mean() * images[0].header.get_zooms()[1],
        )

    def _row(self, what, result, target=None, met=True):
        self.missed += [] if met else [f"Not met: {what}: {target}"]
        return {"check": what, "result": result}

    def real(self):
        names = list(MAPS)[:3]
        gap = self._gap(*names[:2], self._mm_per_hertz(MAPS[names[1]][1][0]))[0]
        rows = [
            self._row(
                "XA30: the phase map against the opposed pair", f"{gap:.2f} mm", "1 mm", gap <= 1
            )
        ]
        found = in_parallel(
            lambda n: self._corrected(n.partition(",")[0], self.estimates[n])[0], names
        )
        for name, each in zip(names, found, strict=True):
            own = each.evidence
            result = (
                f"{own.match_before:.3f} to {own.match_after:.3f} ({own.lead:+.1f} standard errors)"
            )
            result += ", taken" if each.shifts else ", rejected"
            what = f"{name}: the run's match to the T1w image"
            if name.startswith("Philips"):  # This run is in place as it comes.
                rows.append(self._row(what, result))
            else:
                rows.append(self._row(what, result, "better", own.lead > 0))
        for pair in itertools.combinations(GE, 2):
            gap, flat = self._gap(*pair, self._mm_per_hertz("ge/6"))
            result = f"{gap:.2f} mm; {flat:.2f} mm without a linear shim"
            what = " against ".join(pair)
            if "GE 6" in pair:  # It was scanned with another shim.
                rows.append(self._row(what, result))
            else:
                rows.append(self._row(what, result, "0.5 mm", gap <= 0.5))
        before, after, gap = self.epic()
        result = f"{before:.2f} to {after:.3f}; {gap:.2f} mm from EPIC's displacement"
        rows.append(self._row("EPIC: the correlation of the pair", result, "0.97", after >= 0.97))
        return markdown(rows)

    def faults(self):
        phase, opposed, philips = (self.estimates[name] for name in list(MAPS)[:3])
        slip = self.estimate(next(iter(MAPS)), EchoTime1=10, EchoTime2=12.46)
        cases = {
            "the wrong polarity, with the phase map": (
                "XA30",
                phase,
                {"PhaseEncodingDirection": "j"},
            ),
            "the wrong polarity, with the opposed pair": (
                "XA30",
                opposed,
                {"PhaseEncodingDirection": "j"},
            ),
            "the wrong axis": ("XA30", phase, {"PhaseEncodingDirection": "i"}),
            "twice the readout time": ("XA30", phase, {"TotalReadoutTime": 0.068}),
            "three times the readout time": ("XA30", phase, {"TotalReadoutTime": 0.102}),
            "echo times in milliseconds": ("XA30", slip, {}),
            "the Philips field map on the XA30 head": ("XA30", philips, {}),
            "the XA30 phase map on the Philips head": ("Philips", phase, {}),
            "the XA30 opposed pair on the Philips head": ("Philips", opposed, {}),
            "a GE pair on the XA30 head": ("XA30", self.estimates[GE[0]], {}),
        }
        found = in_parallel(lambda n: self._corrected(*cases[n][:2], **cases[n][2]), list(cases))
        return markdown(
            [
                self._row(
                    name,
                    ", ".join(f"`{n.code.label}`" for n in notices) or "taken",
                    "refused",
                    not each.shifts,
                )
                for name, (each, notices) in zip(cases, found, strict=True)
            ]
        )
