"""Our quick reading of a file's attributes, against pydicom's."""

import io

import numpy as np
import pydicom
import pytest
from pydicom import uid

from dualres_bids.images.dicom import elements
from dualres_bids.images.dicom.elements import values_in
from dualres_bids.images.dicom.study import item, new_uid
from dualres_bids.simulation.dicom import series_of, visit

SYNTAXES = uid.UncompressedTransferSyntaxes


@pytest.mark.parametrize("syntax", SYNTAXES, ids=[each.keyword for each in SYNTAXES])
@pytest.mark.parametrize("has_ends", [False, True])
def test_what_lies_in_a_sequence_is_not_the_files_own(syntax, has_ends, monkeypatch):
    if syntax.is_little_endian and not syntax.is_deflated:  # These must not need pydicom.
        monkeypatch.delattr(elements, "read_partial")
    (dataset,) = series_of(visit("Phantom", "T-1"), np.ones((2, 2, 1)), np.eye(4), False)
    inner = item(PatientID="inner", InstanceNumber=9, SeriesInstanceUID=new_uid())
    dataset.ReferencedImageSequence = [item(ReferencedSeriesSequence=[inner], PatientName="Other")]
    for owner in (dataset, dataset.ReferencedImageSequence[0]):
        sequence = next(each for each in owner if each.VR == "SQ")
        sequence.is_undefined_length = sequence.value[0].is_undefined_length_sequence_item = (
            has_ends
        )
    dataset.file_meta.TransferSyntaxUID = syntax
    pydicom.dcmwrite(file := io.BytesIO(), dataset, enforce_file_format=True)
    name = 0x00100010
    number = 0x00100020
    series = 0x0020000E
    instance = 0x00200013
    values = values_in(file.getvalue(), {name, number, series, instance})
    assert [values.get(tag, b"").strip() for tag in (name, number, series, instance)] == [
        *(b"Phantom", b"T-1", b"", b"1")
    ]
