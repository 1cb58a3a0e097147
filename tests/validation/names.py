"""The atlas on real heads: against FreeSurfer, with lesions, and on images that it must refuse.

`more_folder` also holds the tree of MRtrix3/script_test_data, by that name.
"""

import shutil
from functools import cached_property
from types import SimpleNamespace

import numpy as np
from scipy import ndimage

from dualres_bids.clinical.gyri import UNCERTAIN_NAME, UNCERTAIN_SIDE
from dualres_bids.geometry.grids import Volume, apply_affine, lookup, voxel_volume
from dualres_bids.geometry.resampling import coarsened
from dualres_bids.geometry.rigid import rigid_matrix
from dualres_bids.images.nifti import read_image
from dualres_bids.options.stages import HeaderOptions
from dualres_bids.records.labelled import Labelled
from dualres_bids.records.store import load
from dualres_bids.reports.fit.studies import markdown
from dualres_bids.steps.anatomy.label import label_anatomy
from tests import lesions
from tests import synthetic as syn

from . import bold
from .fits import in_folders
from .heads import Heads
from .sessions import GE, write_ge

FREESURFER = "script_test_data/freesurfer/sub-01/mri"
WITH_TRUTH = "FreeSurfer's brain, 1 mm", "the same person's head, 1.8 mm"
#: Each lesion's centre in the template, and whether it is a tumour.
LESIONS = {
    "left frontal tumour": ((-lesions.FROM_MIDLINE, 15, 30), True),
    "right parietal tumour": ((lesions.FROM_MIDLINE, -35, 35), True),
    "left temporal cavity": ((-52, -10, -10), False),
}
FAR_MM = 15


def labelled(job, folder):
    """The `Labelled` record of a volume and of its lesion, if that is given."""
    image, lesion = job
    anat = syn.save(syn.image_of(image.data, image.affine), folder / "T1w.nii")
    mask = lesion is not None and syn.save(
        syn.image_of(lesion.astype("u1"), image.affine), folder / "lesion.nii"
    )
    return load(label_anatomy(anat, folder, HeaderOptions(), mask or None)["labelled"], Labelled)


def labels_at(brain, points):
    return lookup(brain.labels.data, brain.labels.affine, points).astype(int)


def scores(found, truth):
    """In percent of FreeSurfer's cortex, whose labels are ``truth``."""
    own, other = truth % 1000, found % 1000 * (found > 1000)
    dice = 2 * ((own == 24) & (found == truth)).sum() / ((own == 24).sum() + (other == 24).sum())
    exchanged = ((own + other == 46) & (own != other))[np.isin(own, (22, 24))].mean()
    return 100 * (found == truth).mean(), dice, 100 * exchanged


def _hands(library, folder):
    write_ge(["without_movement"], folder / "raw", library)
    done = syn.spawn("dualres-bids", folder / "raw", folder / "out", "participant", "--no-report")
    assert done.returncode == 0, done.stderr
    files = {h: next(folder.glob(f"out/sub-01/func/*-{h}_*_summary.json")) for h in bold.HANDS}
    return {hand: syn.read(path)["Areas"][0] for hand, path in files.items()}


class Names:
    def __init__(self, library):
        self.library, self.missed = library, []
        self.truth = read_image(library.more / FREESURFER / "aparc+aseg.mgz").volume

    @cached_property
    def heads(self):
        data, more, converted = self.library.data, self.library.more, Heads(self.library).folder
        shutil.rmtree(converted / "motor", ignore_errors=True)
        bold.convert(sorted((more / GE).glob("localizer/*")), converted / "motor/T1w")
        for name in ("ge", "siemens"):
            syn.save(syn.image_of(*bold.anatomy(name, data, more)), converted / f"{name}.nii")
        files = {
            WITH_TRUTH[0]: more / FREESURFER / "norm.mgz",
            WITH_TRUTH[1]: more / "script_test_data/BIDS/sub-01/anat/sub-01_T1w.nii.gz",
            "the repeats, defaced": data / "repeats/sub-01/anat/sub-01_T1w.nii.gz",
            "the GE motor session": converted / "motor/T1w.nii",
            "pyneal, GE": converted / "ge.nii",
            "pyneal, Siemens, slices of 3 mm": converted / "siemens.nii",
            "XA30, 2 mm": converted / "xa30/6.nii",
            "Philips": converted / "philips/1301.nii",
        }
        volumes = {name: coarsened(read_image(path).volume, 1.0) for name, path in files.items()}
        return {name: volume.cropped(8) for name, volume in volumes.items()}

    @cached_property
    def brains(self):
        found = in_folders(labelled, [(head, None) for head in self.heads.values()])
        return {name: each.brain for name, each in zip(self.heads, found, strict=True)}

    def freesurfer(self):
        cortex, rows = self.truth.within(self.truth.data % 1000 < self.truth.data), []
        cortex = cortex.within(cortex.data % 1000 > 0)
        for name in WITH_TRUTH:
            found = labels_at(self.brains[name], cortex.points)
            same, dice, exchanged = scores(found, cortex.values.astype(int))
            if same < 78 or dice < 0.85 or exchanged > 5:
                self.missed.append(f"Not met: FreeSurfer's labels on {name}")
            rows.append(
                {
                    "image": name,
                    "same label": f"{same:.1f}%",
                    "precentral Dice": f"{dice:.2f}",
                    "central gyri exchanged": f"{exchanged:.1f}%",
                    "cortex in the brain mask": f"{100 * (found > 0).mean():.1f}%",
                }
            )
        return markdown(rows)

    def heads_matched(self):
        rows = []
        for name, brain in self.brains.items():
            mask = brain.labels
            doubts = brain.doubts_at(mask.points[::5])
            rows.append(
                {
                    "image": name,
                    "likeness": f"{brain.likeness:.2f}",
                    "brain mask, ml": f"{mask.mask.sum() * voxel_volume(mask.affine) / 1000:.0f}",
                    "name uncertain": f"{np.mean(doubts & UNCERTAIN_NAME > 0):.1%}",
                    "side uncertain": f"{np.mean(doubts & UNCERTAIN_SIDE > 0):.1%}",
                }
            )
        return markdown(rows)

    def _lesion_row(self, name, kind, case, masked, brain):
        """Labels are right if FreeSurfer gave them to that tissue, or else the healthy run."""
        healthy, row = self.brains[name], {"image": name, "lesion": kind}
        row["masked"] = "yes" if masked else "no"
        if not brain:
            self.missed += [f"Not met: names with a {kind} in {name}"] if masked else []
            return row | dict.fromkeys(("lost", "changed side", "unflagged", "flagged"), "withheld")
        tissue = healthy.labels.mask & ~case.lesion
        source, points = case.source[tissue], apply_affine(case.image.affine, np.argwhere(tissue))
        before, after = labels_at(healthy, source), labels_at(brain, points)
        known = name in WITH_TRUTH
        truth = lookup(self.truth.data, self.truth.affine, source).astype(int) if known else before
        far = (case.gap[tissue] > FAR_MM) & (truth > 1000)
        lost = 100 * ((before == truth)[far].mean() - (after == truth)[far].mean())
        side = lesions.side_of(truth)
        crossed = (lesions.side_of(after) * side < 0) & (lesions.side_of(before) * side >= 0)
        doubts = brain.doubts_at(points)
        unflagged = int((crossed & (doubts & UNCERTAIN_SIDE == 0)).sum())
        if masked and ((known and lost > 5) or unflagged):
            self.missed.append(f"Not met: labels and sides with a {kind} in {name}")
        ml = voxel_volume(case.image.affine) / 1000
        return row | {
            "lost": f"{lost:.1f}",
            "changed side": f"{crossed.sum() * ml:.1f} ml",
            "unflagged": f"{unflagged} voxels",
            "flagged": f"{np.mean(doubts[case.gap[tissue] < 10] & UNCERTAIN_NAME > 0):.0%}",
        }

    def with_lesions(self):
        rows = []
        for name in (*WITH_TRUTH, "the repeats, defaced", "Philips"):
            head, healthy, cases = self.heads[name], self.brains[name], []
            for kind, (place, tumour) in LESIONS.items():
                centre = healthy.warp.to_patient(np.array([place], float))[0]
                if tumour:  # The distance from the midline is in the patient's millimetres.
                    middle = healthy.warp.to_patient(np.array([(0, *place[1:])], float))[0]
                    way = (centre - middle) / np.linalg.norm(centre - middle)
                    centre = middle + lesions.FROM_MIDLINE * way
                case = lesions.lesioned(head, healthy.labels.mask, centre, tumour)
                both = name == WITH_TRUTH[1]
                cases += [(kind, case, masked) for masked in ((True, False) if both else (True,))]
            jobs = [(case.image, case.lesion if masked else None) for _, case, masked in cases]
            for each, found in zip(cases, in_folders(labelled, jobs), strict=True):
                rows.append(self._lesion_row(name, *each, found.brain))
        return markdown(rows)

    def odd_images(self):
        head, brain = self.heads["Philips"], self.brains["Philips"]
        centre, inside = brain.labels.points.mean(axis=0), brain.labels.mask
        level, top = np.median(head.data[inside]), np.argwhere(inside)[:, 2].max()

        def turned(*degrees):
            return head.moved(rigid_matrix(np.r_[40, -30, 60, np.radians(degrees)], centre))

        def changed(data):
            return Volume(data.astype("f4"), head.mask, head.affine)

        shading = np.exp(np.linspace(-0.7, 0.7, head.data.shape[1]))[:, None]
        noise = np.random.default_rng(0).normal(0, 0.12 * level, (2, *head.data.shape))
        run = read_image(Heads(self.library).folder / "philips/2101.nii", average=True).volume
        sound = {
            "nodded by 30°": turned(30, 0, 0),
            "turned by 20° and tilted by 15°": turned(0, 15, 20),
            "fourfold shading": changed(head.data * shading),
            "12% noise": changed(np.hypot(head.data + noise[0], noise[1])),
            "three quarters of the size": head.moved(np.diag([0.75, 0.75, 0.75, 1])),
            "cut 110 mm below the top": changed(
                head.data * (np.arange(inside.shape[2]) > top - 110)
            ),
        }
        faulty = {
            "front and back exchanged": head.moved(np.diag([1.0, -1, 1, 1])),
            "upside down": head.moved(np.diag([1.0, 1, -1, 1])),
            "on its side": turned(0, 90, 0),
            "voxels said to be twice as large": head.moved(np.diag([2.0, 2, 2, 1])),
            "the top 60 mm only": changed(head.data * (np.arange(inside.shape[2]) > top - 60)),
            "inverted contrast": changed(np.where(inside, (1.6 * level - head.data).clip(0), 0)),
            "blurred by 6 mm": changed(ndimage.gaussian_filter(head.data, 6)),
            "a BOLD run": run,
        }
        cases, rows = sound | faulty, []
        found = in_folders(labelled, [(image, None) for image in cases.values()])
        cortex = brain.labels.data > 1000
        for (name, image), result in zip(cases.items(), found, strict=True):
            outcome = "withheld"
            if result.brain and name in sound:
                own = cortex & (image.data > 0)
                after = labels_at(result.brain, apply_affine(image.affine, np.argwhere(own)))
                outcome = f"{np.mean(after == brain.labels.data[own]):.0%} as before"
            elif result.brain:
                outcome = "named"
            if bool(result.brain) != (name in sound):
                self.missed.append(f"Not met: the check of the warp ({name})")
            rows.append({"the Philips head": name, "cortical labels": outcome})
        return markdown(rows)

    def hands(self):
        folders = SimpleNamespace(more=self.library.more)
        rows = []
        for hand, area in in_folders(_hands, [folders])[0].items():
            side = "left" if hand == "right" else "right"
            if set(area["Gyri"][:2]) - {f"{side} {part}central gyrus" for part in ("pre", "post")}:
                self.missed.append(f"Not met: the {hand} hand in the opposite central gyri")
            place = ", ".join(f"{area[f'Template{axis}']:.0f}" for axis in "XYZ").replace("-", "−")
            rows.append({"hand": hand, "largest area": ", ".join(area["Gyri"]), "MNI": place})
        return markdown(rows)
