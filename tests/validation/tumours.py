"""The names and the other anatomical images, on real tumours (docs/evidence/names.md)."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from dualres_bids.clinical.gyri import UNCERTAIN_NAME, UNMATCHED
from dualres_bids.geometry.brain import enhancement
from dualres_bids.geometry.register_to_anatomy import RegistrationTarget
from dualres_bids.geometry.rigid import displacement, rigid_matrix
from dualres_bids.images.nifti import read_image
from dualres_bids.reports.fit.studies import markdown

from . import bold
from .fits import in_folders
from .gliomas import SAMPLES, gliomas_in, precentral_dice
from .names import labelled, labels_at

#: The series of the exam with a skull, by their numbers.
EXAM = {"t1": 501, "t1ce": 1101, "flair": 701, "t2": 401}


def _named(job, folder):
    """The labels and the doubts at some places, with the likeness; or nothing."""
    file, mask, points = job
    lesion = read_image(mask).volume.mask if mask else None
    if not (brain := labelled((read_image(file).volume, lesion), folder).brain):
        return None
    return labels_at(brain, points), brain.doubts_at(points), brain.likeness


def _moved_back(job, _):
    """A glioma's FLAIR and contrast image after a known motion, and those of a stranger."""
    glioma, stranger, seed = job
    plain, rng, found = glioma.image("t1"), np.random.default_rng(seed), {}
    anatomy = RegistrationTarget(plain)
    for kind in ("flair", "t1ce"):
        shift, turn = (way / np.linalg.norm(way) for way in rng.normal(size=(2, 3)))
        motion = rigid_matrix(np.r_[10 * shift, np.radians(10) * turn], plain.points.mean(axis=0))
        own = anatomy.register_image(glioma.image(kind).moved(motion))
        other = anatomy.register_image(stranger.image(kind))
        found[kind] = displacement(plain, own.motion @ motion), own, other
    return found, [enhancement(glioma.image(kind)) for kind in ("t1", "t1ce")]


def _span(values, digits=2):
    return f"{min(values):.{digits}f} to {max(values):.{digits}f}"


class Tumours:
    def __init__(self, library):
        self.library, self.missed, self.cases = library, [], gliomas_in(library.more)

    @cached_property
    def exam(self):
        series, files = self.library.more / SAMPLES / "dcm/all_patients/patient1", {}
        for kind, number in EXAM.items():
            files[kind] = self.library.cache / f"contrast-exam/{kind}.nii"
            if not files[kind].exists():
                bold.convert(sorted(series.glob(f"* - {number}/*")), files[kind].with_suffix(""))
        return files

    def gliomas(self):
        jobs = []
        for glioma in self.cases:
            points, mask = glioma.healthy_points, glioma.file("seg")
            kinds = ("t1", mask), ("t1ce", mask), ("t1ce", None)
            jobs += [(glioma.file(kind), own, points) for kind, own in kinds]
        found, rows, both_named = in_folders(_named, jobs), [], 0
        for k, glioma in enumerate(self.cases):
            plain, *enhanced = three = found[3 * k : 3 * k + 3]
            dice = [plain and each and precentral_dice(plain[0], each[0]) for each in enhanced]
            both_named += bool(dice[0] and dice[0] >= 0.8)
            doubts = (
                enhanced[0][1][enhanced[0][0] > 1000] if enhanced[0] else np.array([UNCERTAIN_NAME])
            )
            rows.append(
                {
                    "patient": glioma.name,
                    "lesion, ml": f"{glioma.image('seg').mask.sum() / 1000:.0f}",
                    "likeness": ", ".join(f"{e[2]:.2f}" if e else "refused" for e in three),
                    "Dice": f"{dice[0] or 0:.2f}",
                    "without the mask": f"{dice[1] or 0:.2f}",
                    "uncertain": f"{np.mean(doubts & UNCERTAIN_NAME > 0):.0%}",
                    "unnamed": f"{np.mean(doubts & UNMATCHED > 0):.0%}",
                }
            )
        if both_named < 9:
            self.missed.append("Not met: nine gliomas named alike, plain and with contrast")
        return markdown(rows)

    def other_images(self):
        jobs = [(each, self.cases[k - 1], k) for k, each in enumerate(self.cases)]
        found, shares = zip(*in_folders(_moved_back, jobs), strict=True)
        rows = []
        for kind, name in (("flair", "FLAIR"), ("t1ce", "with contrast")):
            errors, own, others = zip(*(each[kind] for each in found), strict=True)
            right, wrong = (sum(each.trusted for each in some) for some in (own, others))
            if max(errors) > 1 or right < len(own) or wrong:
                self.missed.append(f"Not met: the registration of each glioma's image ({name})")
            rows.append(
                {
                    "image": name,
                    "error, mm": _span(errors, 1),
                    "accepted": f"{right} of {len(own)}",
                    "likeness": _span([each.likeness for each in own]),
                    "a stranger's accepted": f"{wrong} of {len(others)}",
                    "its highest likeness": f"{max(each.likeness for each in others):.2f}",
                }
            )
        plain, enhanced = 100 * np.array(shares).T
        words = f"Enhancing: {_span(plain)}% of the plain images, {_span(enhanced)}% with contrast."
        return f"{markdown(rows)}\n{words}\n"

    def with_skull(self):
        plain = read_image(self.exam["t1"]).volume
        anatomy, rows = RegistrationTarget(plain), []
        points, motions = anatomy.brain_points, {}
        for kind, name in (("t1ce", "with contrast"), ("flair", "FLAIR"), ("t2", "T2w")):
            image = read_image(self.exam[kind]).volume
            found = anatomy.register_image(image)
            motions[kind] = found.motion
            far = rigid_matrix(np.r_[40, -30, 60, np.radians([17, 6, 6])], np.zeros(3))
            again = anatomy.register_image(image.moved(far)).motion @ far
            brain = replace(plain, mask=plain.data > np.percentile(plain.data, 70))
            change = displacement(brain, np.linalg.inv(found.motion) @ again)
            if not found.trusted or change > 1:
                self.missed.append(f"Not met: the registration of a real exam's image ({name})")
            rows.append(
                {
                    "series": name,
                    "moved, mm": f"{displacement(brain, found.motion):.1f}",
                    "likeness": f"{found.likeness:.2f}",
                    "from afar, mm": f"{change:.1f}",
                }
            )
        back = np.linalg.inv(motions["t1ce"])
        jobs = [(self.exam["t1"], None, points)]
        jobs += [(self.exam["t1ce"], None, points @ back[:3, :3].T + back[:3, 3])]
        if not all(both := in_folders(_named, jobs)):
            self.missed.append("Not met: names on a real head, plain and with contrast")
            return markdown(rows)
        dice = precentral_dice(both[0][0], both[1][0])
        return (
            f"{markdown(rows)}\nBoth T1w series are named, with a precentral Dice of {dice:.2f}.\n"
        )
