"""Made-up series with the clocks and counters of each maker, which a test may change at will."""

import shutil
import struct
from copy import deepcopy

import nibabel as nib
import numpy as np

from dualres_bids.images.dicom.study import encoded, item, new_uid
from dualres_bids.simulation.dicom import series_of, visit
from tests import heap
from tests import synthetic as syn
from tests.fmriprep import only

VOLUMES = 30
SLICES = 4
NOON = 43_200
MAKERS = "Siemens", "mosaic", "enhanced", "GE", "GE real time", "Philips", "Canon"
PHILIPS = {"Manufacturer": "Philips", "InPlanePhaseEncodingDirection": "COL"}


def clock(seconds, digits=3):
    at = round(seconds, digits) % 86_400
    width = digits + 2 + bool(digits)
    return f"{at // 3600:02.0f}{at // 60 % 60:02.0f}{at % 60:0{width}.{digits}f}"


def _csa_of_mosaic():
    fields = {"NumberOfImagesInMosaic": [SLICES], "SliceNormalVector": [0, 0, 1]}
    content = struct.pack("<4s4s2I", b"SV10", b"\4\3\2\1", len(fields), 77)
    for name, values in fields.items():
        content += struct.pack("<64si4s3i", name.encode(), len(values), b"FD", 4, len(values), 77)
        content += b"".join(struct.pack("<4i8s", 8, 8, 77, 8, b"%d" % v) for v in values)
    return content


def _volume(maker, series, data, affine):
    """The files of one volume."""
    if maker != "mosaic":
        return list(series_of(series, data, affine, maker == "enhanced"))
    tiles = np.block([[data[..., 0], data[..., 2]], [data[..., 1], data[..., 3]]])
    (made,) = series_of(series, tiles[..., None], affine, False)
    made.ImageType = [*series.ImageType, "MOSAIC"]
    made.private_block(0x29, "SIEMENS CSA HEADER", create=True).add_new(
        0x10, "OB", _csa_of_mosaic()
    )
    return [made]


def _stamp(maker, file, volume, start, elapsed, digits):
    """As each maker's real files have it. Canon's have only their numbers."""
    now = clock(start + elapsed, digits)
    begun = clock(start, 0)
    file.AcquisitionNumber = 1
    file.AcquisitionTime = begun
    if maker in ("Siemens", "mosaic", "enhanced"):
        file.AcquisitionNumber = volume + 1
        file.AcquisitionTime = now
    if maker == "enhanced":
        del file.AcquisitionTime
        scale = item(RescaleSlope=1, RescaleIntercept=0)
        file.SharedFunctionalGroupsSequence[0].PixelValueTransformationSequence = [scale]
        for groups in file.PerFrameFunctionalGroupsSequence:
            content = groups.FrameContentSequence[0]
            content.TemporalPositionIndex = content.DimensionIndexValues[2] = volume + 1
        file.AcquisitionDateTime = f"20000101{now}"
    if maker in ("GE", "Philips"):
        file.TemporalPositionIdentifier = volume + 1
        file.TriggerTime = round(1000 * elapsed)
    if maker == "Philips":
        file.AcquisitionTime = now
    if maker == "GE real time":
        file.private_block(0x21, "GEMS_RELA_01", create=True).add_new(0x5E, "DS", f"{elapsed:.4f}")


def numbered(files, first=1):
    for number, file in enumerate(files, first):
        file.InstanceNumber = number
    return files


def flat(volumes):
    return [file for volume in volumes for file in volume]


def as_new_series(files, **attributes):
    """Copies under other UIDs."""
    copies = deepcopy(files)
    series = new_uid()
    for file in copies:
        file.update(item(SeriesInstanceUID=series, SOPInstanceUID=new_uid(), **attributes))
    return copies


class Scanner:
    """One visit. Each method makes a series' files, and `imported` stores and imports some."""

    def __init__(self, folder, importer):
        self.folder = folder / "scanner"
        self.raw = folder / "raw"
        self._import = importer
        self.visit = visit(heap.NAME, heap.NUMBER)

    def series(self, number, description, attributes):
        series = item(SeriesInstanceUID=new_uid(), SeriesNumber=number)
        series.update(self.visit)
        usual = {"ImageType": ["ORIGINAL", "PRIMARY", "M"], "RepetitionTime": 2000, "EchoTime": 30}
        series.update(item(SeriesDescription=description, **usual | attributes))
        return series

    def anatomy(self, number=2, description="t1_mprage", shape=(20, 22, 18), edges=4, **attributes):
        series = self.series(number, description, {"ScanningSequence": "GR"} | attributes)
        affine = np.diag([*np.multiply(edges, [-1.0, -1, 1]), 1])
        return list(series_of(series, heap.pixels(number, shape), affine, False))

    def run(
        self,
        number=5,
        description="motor",
        maker="Siemens",
        times=None,
        start=NOON,
        digits=3,
        edge=4.0,
        data=None,
        **attributes,
    ):
        """The files of each volume, which is acquired at one of the ``times`` after the start."""
        times = 2.0 * np.arange(VOLUMES) if times is None else times
        data = heap.pixels(number, (8, 6, SLICES, len(times))) if data is None else data
        name = {"mosaic": "SIEMENS", "enhanced": "Siemens", "GE real time": "GE"}.get(maker, maker)
        usual = {"Manufacturer": name, "ScanningSequence": ["EP", "GR"]}
        usual["SeriesTime"] = clock(start, 0)
        series = self.series(number, description, usual | attributes)
        volumes = []
        for t, elapsed in enumerate(times):
            volumes.append(_volume(maker, series, data[..., t], np.diag([-edge, -edge, edge, 1])))
            for file in volumes[-1]:
                _stamp(maker, file, t, start, float(elapsed), digits)
        by_slice = maker == "Philips"
        numbered(flat(zip(*volumes, strict=True) if by_slice else volumes))
        return volumes

    def store(self, *series):
        """In the place of any earlier files, and of their dataset."""
        for folder in (self.folder, self.raw):
            shutil.rmtree(folder, ignore_errors=True)
        self.folder.mkdir()
        for number, file in enumerate(flat(series)):
            (self.folder / str(number)).write_bytes(encoded(file))

    def imported(self, *series, more="", options=(), text=heap.PROTOCOL, code=0):
        self.store(*series)
        return self._import(self.folder, *options, text=text + more, code=code)

    @property
    def fates(self):
        return heap.fates(self.raw)

    def bold(self):
        """The one run's voxels as they were made up, and its repetition time."""
        path = only(self.raw / "sub-01", "*_bold.nii")
        image = nib.load(path)
        seconds = syn.read(path.with_suffix(".json"))["RepetitionTime"]
        assert np.isclose(image.header.get_zooms()[3], seconds)
        return np.asarray(image.dataobj)[:, ::-1], seconds

    def has_run(self, number=5, volumes=VOLUMES, seconds=2):
        data, repetition = self.bold()
        made_up = heap.pixels(number, (8, 6, SLICES, volumes))
        return np.array_equal(data, made_up) and repetition == seconds
