"""A small exam as a scanner leaves it, with all that an import must pass over."""

import numpy as np

from dualres_bids.images.dicom.study import encoded, item, new_uid
from dualres_bids.simulation.dicom import series_of, visit
from tests import synthetic as syn
from tests.validation.bold import HANDS

NAME, NUMBER = "Phantom^Ovoid", "T-4711"
PROTOCOL = """\
[tasks.hands]
series = "*motor*"
blocks = [["rest", 10], ["left", 10], ["right", 10]]
repeat = 2
"""
T1W = np.diag([-4.0, -4, 4, 1])


def pixels(number, shape):
    return np.random.default_rng(number).integers(1, 900, shape).astype("u2")


class Heap:
    """Files are written into one flat folder, under names in no order that hold the patient's."""

    def __init__(self, folder, name=NAME, number=NUMBER):
        self.folder, self.shared, self.files = folder, visit(name, number), {}
        folder.mkdir(parents=True, exist_ok=True)

    def add(self, number, description, volumes=0, edge=4.0, data=None, **attributes):
        """A classic series of one slice a file: a run of so many ``volumes``, or a 3D image."""
        shape = (8, 6, 5, volumes) if volumes else (40, 44, 36, 1)
        data = pixels(number, shape) if data is None else data
        series = item(SeriesInstanceUID=new_uid(), ImageType=["ORIGINAL", "PRIMARY", "M"])
        series.update(self.shared)
        series.update(item(SeriesNumber=number, SeriesDescription=description, EchoTime=30))
        series.update(item(RepetitionTime=2000, ScanningSequence="EP" if volumes else "GR"))
        series.update(item(**attributes))
        self.files[number] = []
        for t in range(data.shape[3]):
            for made in series_of(series, data[..., t], np.diag([-edge, -edge, edge, 1]), False):
                made.InstanceNumber += t * data.shape[2]
                made.AcquisitionNumber, made.AcquisitionTime = (
                    t + 1,
                    f"12{t // 30:02d}{2 * t % 60:02d}",
                )
                path = self.folder / f"Phantom_{made.SOPInstanceUID[-12:]}"
                path.write_bytes(encoded(made))
                self.files[number].append(path)
        return self


def usual(folder):
    return Heap(folder).add(2, "t1_mprage").add(5, "motor fine", 32, 2.0).add(6, "motor", 32)


def protocol(folder, text=PROTOCOL):
    return syn.write(folder / "site.toml", text)


def protocol_of_hands(folder):
    """That of the GE motor session."""
    rows = [f"{at}\t15\t{hand}\n" for hand, onsets in HANDS.items() for at in onsets]
    syn.write(folder / "hands.tsv", "".join(["onset\tduration\ttrial_type\n", *rows]))
    return protocol(folder, '[tasks.hands]\nseries = "*motor*"\nevents = "hands.tsv"\n')


def fates(root):
    rows = syn.rows(root / "sourcedata/sub-01_series.tsv")
    return {int(row["series"]): row["outcome"] for row in rows}
