"""Motion correction beside niimath, and the app from raw runs."""

import shutil
import subprocess
import tarfile
from collections import Counter
from functools import partial

import nibabel as nib
import niimath
import numpy as np
from nipype.utils.filemanip import loadpkl
from scipy import ndimage

from dualres_bids.datasets.design.confounds import read_motion
from dualres_bids.geometry.grids import apply_affine
from dualres_bids.geometry.rigid import rigid_matrix
from dualres_bids.simulation.scanner import RunProtocol, draw_head_motion, save_image
from dualres_bids.steps.run.motion import correct_motion
from tests import synthetic as syn
from tests.phantom import draw_head

from .common import Benchmark
from .release import COMMIT
from .timing import command, seconds

VOLUMES = 150
#: Patient 1's grids: 120 x 120 x 72 and 72 x 72 x 48.
PAPERS = {
    "fine": RunProtocol((1.8, 1.8, 2.3), 30, VOLUMES, (215.9, 215.9, 165.5)),
    "standard": RunProtocol((3.0, 3.0, 3.45), 60, VOLUMES, (215.9, 215.9, 165.5)),
}


class Raw(Benchmark):
    method, section = "raw", "Raw runs"

    @property
    def repeats(self):
        return self.images[0].parents[1] / "repeats"

    def _moved_series(self):
        """A real mean image at 30 known positions, with noise; and the brain's points."""
        run = nib.load(self.repeats / "sub-01/func/sub-01_task-objects_run-1_bold.nii.gz")
        still, rng = run.get_fdata(dtype="f4").mean(axis=3), np.random.default_rng(0)
        centre = apply_affine(run.affine, (np.array(still.shape) - 1) / 2)
        true = rng.uniform(-2, 2, (VOLUMES // 5, 6)) * np.repeat([1, np.pi / 180], 3)
        true = [rigid_matrix(each, centre) for each in true]
        matrices = (np.linalg.inv(motion @ run.affine) @ run.affine for motion in true)
        moved = [ndimage.affine_transform(still, m, order=5, mode="nearest") for m in matrices]
        series, brain = np.repeat(np.stack(moved, axis=3), 5, axis=3), still > still.mean()
        series = np.abs(series + rng.normal(0, still[brain].mean() / 100, series.shape))
        save_image(self.folder / "moved_bold.nii.gz", np.rint(series).astype("u2"), run.affine)
        syn.save(syn.image_of(still, run.affine), self.folder / "still.nii")
        return np.repeat(true, 5, axis=0), centre, apply_affine(run.affine, np.argwhere(brain))

    def _motion(self):
        true, centre, points = self._moved_series()
        bold, still = self.folder / "moved_bold.nii.gz", self.folder / "still.nii"
        sidecar, results = syn.write(self.folder / "moved.json", {"RepetitionTime": 2}), []
        line = [niimath.bin, bold, "-gz", "0", "-p", "1", "-moco", "-ref", still]
        line += ["-1Dfile", self.folder / "theirs.1D", self.folder / "theirs.nii"]

        def ours():
            results.append(
                correct_motion(bold, still, [sidecar], self.folder, unsteady=0, xform="auto")
            )

        def theirs():
            subprocess.run(line, check=True, capture_output=True)

        name = "Time of motion correction over niimath's"
        self.ours_over_theirs = self.guard_time(
            name, lambda: seconds(ours) / seconds(theirs), "≤", 1.5
        )
        errors = [
            np.linalg.norm(
                apply_affine(rigid_matrix(p, centre), points) - apply_affine(m, points), axis=1
            )
            for p, m in zip(read_motion(results[0]["confounds"]), true, strict=True)
        ]
        self.check("Error of known motion, mm", np.mean(errors), "≤", 0.1)

    def _papers_sizes(self):
        rng, subject = np.random.default_rng(0), self.folder / "paper/sub-01"
        head = draw_head(rng, edge=1.0)
        save_image(subject / "anat/sub-01_T1w.nii.gz", head.t1w.data, head.t1w.affine)
        for acq, protocol in PAPERS.items():
            positions = rng.uniform(-2.5, 2.5, 6) + draw_head_motion(rng, VOLUMES)
            protocol.write(subject / f"func/sub-01_task-t_acq-{acq}", head, positions, rng, "words")
        return subject.parent

    def _app(self, name, root, *options, names=False, environment=None):
        options = options if names else (*options, "--no-names")  # They have a part of their own.
        shutil.rmtree(out := self.folder / ("release-out" if environment else "out"), True)
        line = root, out, "participant", "--nprocs", 2, *options
        usage = command("dualres-bids", *line, environment=environment)
        assert next(out.rglob("*navigation_dseg.nii.gz"))
        return self.timed(f"{name}, by {COMMIT}" if environment else name, usage)

    def _check_app(self, name, megabytes, *line):
        def run(environment):
            return self._app(name, *line, environment=environment)

        self.guard_time(f"{name.capitalize()}, over {COMMIT}", partial(self.over_release, run), "≤")
        self.guard_memory(f"Peak memory of {name}, MB", self.usage(name).megabytes, megabytes)

    def measure(self):
        self._motion()
        self._check_app("a pair of the paper's sizes", 4000, self._papers_sizes())
        line = self.repeats, "--contrast", "objects=living + non_living - 2*gaussian"
        self._check_app("four real runs", 2000, *line)
        self._time_nodes(*line)
        self.timed("the export of the four runs' contrast", self._export())

    def _seconds_of_nodes(self, work):
        """Of each kind of node, summed over the runs."""
        stages = Counter()
        for path in sorted(work.rglob("result_*.pklz"), key=lambda path: path.stat().st_mtime):
            if not path.parent.name.startswith("sub-"):  # Those only make lists.
                stages[path.parent.name.partition("_")[0]] += loadpkl(path).runtime.duration
        return stages

    def _time_nodes(self, root, *options):
        work = self.folder / "work"
        line = [root, self.folder / "nodes", "participant", "--nprocs", 2, "-w", work, *options]
        line.append("--no-names")
        command("dualres-bids", *line)
        self.stages = self._seconds_of_nodes(work)
        share = self.ours_over_theirs
        self.limits = {"motion": (self.stages["motion"] / share, "niimath, by the ratio above")}

    def _export(self):
        with tarfile.open(self.repeats / "sourcedata/T1w_dicom.tar.xz") as archive:
            archive.extractall(self.folder / "dicom", filter="data")
        fit = next(self.folder.glob("out*/sub-01/func/*task-objects*_fit.npz"))
        line = [fit, "--dicom", self.folder / "dicom", "-o", self.folder / "export"]
        return command("dualres", "export", *line)
