"""Real gliomas, and a real exam with contrast agent (docs/evidence/names.md).

`more_folder` holds the tree of koriavinash1/DeepBrainSeg, by that name. Only every other one of its
twenty gliomas is opened, so that the rest can judge what was chosen on these.
"""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from dualres_bids.images.nifti import read_image

SAMPLES = "DeepBrainSeg/sample_volume"
#: The first, third, fifth and so on, in the order of `sorted`.
OPENED = (
    *("2013_11", "2013_23", "CBICA_ABM", "CBICA_AME", "TCIA01_201"),
    *("TCIA01_425", "TCIA02_135", "TCIA02_606", "TCIA10_628", "TCIA10_639"),
)
PRECENTRAL = 1024, 2024


@dataclass(frozen=True)
class Glioma:
    more: Path
    name: str

    def file(self, kind):
        """``kind`` is t1, t1ce, t2, flair or seg."""
        case = f"Brats18_{self.name}_1"
        return self.more / SAMPLES / "brats" / case / f"{case}_{kind}.nii.gz"

    def image(self, kind):
        return read_image(self.file(kind)).volume

    @property
    def healthy_points(self):
        """Some places in the brain, outside the tumour and its oedema."""
        plain = self.image("t1")
        return plain.within(plain.mask & ~self.image("seg").mask).points[::3]


def gliomas_in(more):
    return [Glioma(more, name) for name in OPENED]


def precentral_dice(labels, others):
    """The Dice of both precentral gyri, where a voxel on the wrong side is a miss."""
    own, other = np.isin(labels, PRECENTRAL), np.isin(others, PRECENTRAL)
    return 2 * (own & (labels == others)).sum() / (own.sum() + other.sum())
