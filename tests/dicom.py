"""Source series in every form, and other people's programs to read what the export wrote."""

import os
import shutil
import subprocess
import tempfile
from pathlib import Path

import dcm2niix
import nibabel as nib
import numpy as np
import pydicom
import pytest

from dualres_bids.images.dicom.study import encoded, item, new_uid
from dualres_bids.simulation.dicom import series_of, visit
from tests import synthetic as syn

#: The RAS directions of a slice's columns and rows, and of the slices.
AXES = {
    "axial": np.array([[-1, 0, 0], [0, -1, 0], [0, 0, 1]]).T,
    "sagittal": np.array([[0, -1, 0], [0, 0, -1], [1, 0, 0]]).T,
    "coronal": np.array([[-1, 0, 0], [0, 0, -1], [0, -1, 0]]).T,
}
AXES["oblique"] = syn.rigid((24, -17, 31), (0, 0, 0))[:3, :3] @ AXES["axial"]
#: The commands that compress a file, and the transfer syntax of each.
CODECS = {
    "1.2.840.10008.1.2.4.70": ["dcmcjpeg"],
    "1.2.840.10008.1.2.4.80": ["dcmcjpls"],
    "1.2.840.10008.1.2.5": ["dcmcrle"],
    "1.2.840.10008.1.2.4.90": ["gdcmconv", "--j2k"],
}
MARKER = (-14.0, 6.0, 4.0)


def tool(name):
    """The system's comes first, since pynetdicom installs programs under DCMTK's names."""
    places = "/usr/bin", "/usr/sbin", os.environ["PATH"], str(Path(syn.program(name)).parent)
    path = shutil.which(name, path=os.pathsep.join(places))
    return path or pytest.skip(f"{name} is not installed")


def run(name, *arguments):
    done = subprocess.run([tool(name), *map(str, arguments)], capture_output=True, errors="replace")
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout + done.stderr


def marker_map(centre=(0, 0, 0), height=9):
    """A z map that responds to the left of its centre, and is deactivated to the right."""

    def signal(points):
        blobs = [np.exp(-np.square(side * points - MARKER).sum(axis=1) / 50) for side in (1, -1)]
        return height * (blobs[0] - 0.7 * blobs[1])

    return syn.moved(syn.zmap(syn.COARSE, signal=signal), syn.rigid((0, 0, 0), centre))


def small_head(plane="axial", backwards=False, seed=0):
    """A head around `marker_map`, with no two edges or sizes alike."""
    shape, affine = (51, 46, 24), np.eye(4)
    affine[:3, :3] = AXES[plane] * (1.3, 1.5, -2.8 if backwards else 2.8)
    affine[:3, 3] = 0.37 - affine[:3, :3] @ (np.array(shape) - 1) / 2
    points = nib.affines.apply_affine(affine, np.moveaxis(np.indices(shape), 0, -1))
    rim = np.clip(8 - 8 * np.linalg.norm(points / (0.6 * syn.EXTENT), axis=-1), 0, 1)
    tissue = 500 + 2 * points[..., 1] + np.random.default_rng(seed).normal(0, 40, shape)
    return (rim * tissue).astype(np.uint16), affine


def write_source(folder, data, affine, enhanced=False, change=lambda dataset: None, **attributes):
    shared = visit("Phantom^Ovoid", "T-0001")
    shared.update(item(SeriesInstanceUID=new_uid(), SeriesNumber=3, **attributes))
    folder.mkdir(parents=True, exist_ok=True)
    for number, dataset in enumerate(series_of(shared, data, affine, enhanced)):
        change(dataset)
        # The names are in no order.
        (folder / f"{number * 37 % 101:03d}{number}").write_bytes(encoded(dataset))
    return folder


def compress(folder, syntax):
    for path in sorted(folder.iterdir()):
        run(*CODECS[syntax], path, f"{path}.z")
        Path(f"{path}.z").replace(path)
    assert pydicom.dcmread(path).file_meta.TransferSyntaxUID == syntax


def converted(folder, path):
    """A series as dcm2niix reads it."""
    path.parent.mkdir(parents=True, exist_ok=True)
    line = [
        dcm2niix.bin,
        "-g",
        "i",
        "-z",
        "n",
        "-b",
        "n",
        "-f",
        path.stem,
        "-o",
        path.parent,
        folder,
    ]
    subprocess.run(line, check=True, capture_output=True)
    return path


def on_grid_of(image, other):
    """An image's values at the voxels of another, which must be its own in some order."""
    turn = nib.orientations.io_orientation(np.linalg.inv(other.affine) @ image.affine)
    image = image.as_reoriented(turn)
    assert image.shape == other.shape
    assert np.allclose(image.affine, other.affine, atol=0.01)
    return np.asarray(image.dataobj)


def segments_of(export, grid):
    """Each segment's description and its mask on ``grid``, as dcmqi reads them."""
    with tempfile.TemporaryDirectory() as name:
        run(
            "segimage2itkimage",
            "--inputDICOM",
            export / "segmentation/0001.dcm",
            "--outputDirectory",
            name,
            "-t",
            "nii",
        )
        found = {}
        for (about,) in syn.read(f"{name}/meta.json")["segmentAttributes"]:
            image = nib.load(f"{name}/{about['labelID']}.nii.gz")
            places = nib.affines.apply_affine(
                np.linalg.inv(grid.affine) @ image.affine, np.argwhere(image.get_fdata())
            )
            assert np.abs(places - np.rint(places)).max() < 0.05
            mask = np.zeros(grid.shape, bool)
            mask[tuple(np.rint(places).astype(int).T)] = True
            found[about["SegmentLabel"]] = about, mask
    return found


def places_of(folder, chosen):
    """The DICOM millimetres (n, 3) of the pixels that are ``chosen``, by the standard's formula."""
    found = []
    for image in map(pydicom.dcmread, folder.iterdir()):
        rows, columns = np.nonzero(chosen(image.pixel_array))
        along_row, along_column = np.reshape(image.ImageOrientationPatient, (2, 3))
        steps = np.outer(columns, along_row) * float(image.PixelSpacing[1])
        steps += np.outer(rows, along_column) * float(image.PixelSpacing[0])
        found.append(np.array(image.ImagePositionPatient, float) + steps)
    return np.concatenate(found)


def errors_in(paths):
    """What dciodvfy calls an error."""
    program, lines = tool("dciodvfy"), []
    for path in paths:
        text = subprocess.run([program, path], capture_output=True, errors="replace").stderr
        assert {"MRImage", "SCImage", "Segmentation", "EncapsulatedPDF"} & set(text.split())
        lines += [line for line in text.splitlines() if "Error" in line]
    return lines


def assert_is_navigation_map(export, navigation, number=1, title="marker"):
    """The MR series and the Segmentation have just the voxels of the label map."""
    navigation = nib.load(navigation)
    labels = np.asarray(navigation.dataobj)
    with tempfile.TemporaryDirectory() as name:
        series = on_grid_of(
            nib.load(converted(export / f"mr-{number}", Path(name, "mr.nii"))), navigation
        )
        assert (labels == 1).any()
        assert np.array_equal(series == series.max(), labels == 1)
    segments = segments_of(export, navigation)
    for value, word in ((1, "activated"), (2, "deactivated")):
        assert np.array_equal(segments[f"{title}, {word}"][1], labels == value)
    return segments
