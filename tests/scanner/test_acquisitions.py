"""One acquisition is one run, however it was split or doubled."""

import numpy as np
import pytest

from dualres_bids.images.dicom.study import new_uid
from dualres_bids.simulation.dicom import series_of
from tests import heap

from .makers import NOON, SLICES, VOLUMES, as_new_series, flat, numbered

NORMALISED = ["ORIGINAL", "PRIMARY", "M", "ND", "NORM"]


def split_by_volume(volumes, first):
    parts = (as_new_series(volume, SeriesNumber=first + t) for t, volume in enumerate(volumes))
    return flat(map(numbered, parts))


def split_by_slice(volumes):
    return flat(as_new_series(list(stack)) for stack in zip(*volumes, strict=True))


def normalised(number=5):
    gain = np.linspace(0.8, 1.6, 8)[:, None, None, None]
    return heap.pixels(number, (8, 6, SLICES, VOLUMES)) * gain


def test_siemens_makes_a_series_of_each_volume_of_two_runs(scanner):
    runs = [
        split_by_volume(scanner.run(number, start=start), 1000 * number + 1)
        for number, start in ((7, NOON), (8, NOON + 200))
    ]
    scanner.imported(*runs)
    assert scanner.fates == dict.fromkeys((7001, 8001), "task hands (joined from 30 series)")
    scanner.imported(*runs, text=heap.PROTOCOL.replace('"*motor*"', "[8004]"))
    assert scanner.has_run(8)


def test_a_lost_part_is_a_lost_volume(scanner):
    parts = split_by_volume(scanner.run(), 5001)
    kept = [file for file in parts if file.SeriesNumber != 5021]
    assert "goes from 20 to 22, so 1 volume is missing" in scanner.imported(kept, code=18).out


def test_parts_under_any_numbers_are_joined_by_the_clock(scanner):
    volumes = scanner.run(maker="GE", SeriesTime="")
    for t, volume in enumerate(volumes):
        for file in volume:
            file.AcquisitionTime = f"1200{2 * t:02d}"
    scanner.imported(flat(volumes[:18]), as_new_series(flat(volumes[18:]), SeriesNumber=6))
    assert scanner.has_run()


def test_canon_gives_each_slice_a_series_of_its_own(scanner):
    scanner.imported(split_by_slice(scanner.run(maker="Canon")))
    assert scanner.has_run()


@pytest.mark.parametrize("numbers", [(5, 5), (1001, 1002), (5, 6)])
def test_repeats_are_not_joined(scanner, numbers):
    """The second starts soon after the first, on slices that were planned anew."""
    first = scanner.run(numbers[0], maker="mosaic", SeriesTime="")
    other = heap.pixels(99, (8, 6, SLICES, VOLUMES))
    second = scanner.run(
        numbers[1], maker="mosaic", start=NOON + 66, edge=4.01, data=other, SeriesTime=""
    )
    assert "with 2 runs" in scanner.imported(flat(first), flat(second)).out


@pytest.mark.parametrize("name", ["motor", "other_NORM"])
def test_a_normalised_copy_is_no_second_run(scanner, name):
    copy = flat(scanner.run(4, name, data=normalised(), ImageType=NORMALISED))
    printed = scanner.imported(flat(scanner.run()), copy)
    assert scanner.has_run() and "a copy of series 5; to use it" in scanner.fates[4]
    assert "no task takes" not in printed.err


def test_the_copy_serves_if_the_protocol_takes_only_that(scanner):
    copy = flat(scanner.run(6, "motor", data=normalised(), ImageType=NORMALISED))
    scanner.imported(flat(scanner.run(5, "raw")), copy)
    assert scanner.fates[6] == "task hands" and "a copy of series 6" in scanner.fates[5]


def test_a_copy_within_the_series_itself(scanner):
    files = flat(scanner.run())
    attributes = {"ImageType": NORMALISED, "SeriesInstanceUID": files[0].SeriesInstanceUID}
    scanner.imported(files, flat(scanner.run(data=normalised(), **attributes)))
    assert scanner.has_run()


def test_files_that_came_twice_under_other_uids_and_numbers(scanner):
    files = flat(scanner.run())
    again = numbered(as_new_series(files[:50]), 500)
    for file in again:
        file.SeriesInstanceUID = files[0].SeriesInstanceUID
    scanner.imported(files, again)
    assert scanner.has_run() and "50 of its files repeated" in scanner.fates[5]


def test_blank_slices_are_no_copies_of_each_other(scanner):
    data = heap.pixels(5, (8, 6, SLICES, VOLUMES))
    data[:, :, -1] = 0
    scanner.imported(flat(scanner.run(maker="Canon", data=data)))
    assert np.array_equal(scanner.bold()[0], data)


def test_two_runs_in_one_series_are_refused(scanner):
    first = flat(scanner.run(maker="mosaic"))
    second = flat(scanner.run(6, maker="mosaic", start=NOON + 300))
    for file in second:
        file.SeriesNumber = 5
        file.SeriesInstanceUID = first[0].SeriesInstanceUID
    assert "after volume 30" in scanner.imported(first, second, code=18).out


def test_the_draft_says_that_runs_of_one_description_are_fused(scanner, dualres):
    copy = as_new_series(flat(scanner.run(maker="mosaic")), SeriesNumber=9)
    scanner.store(*(flat(scanner.run(number, maker="mosaic")) for number in (5, 6)), copy)
    draft = dualres("import", scanner.folder, scanner.raw).out
    assert "# Series 5, 6 have this description" in draft


def earlier_anatomy(scanner, **patient):
    study = {"StudyInstanceUID": new_uid(), "FrameOfReferenceUID": new_uid()}
    return scanner.anatomy(StudyDate="19991231", **study, **patient)


@pytest.mark.parametrize(
    "name", ["Phantom^Ovoid^M", "OVOID^PHANTOM", "Phäntom^Ovoid^^Dr", "P'hantøm^Ovoid^M"]
)
def test_another_spelling_of_the_name_is_a_caution(scanner, name):
    run = flat(scanner.run(maker="mosaic"))
    printed = scanner.imported(earlier_anatomy(scanner, PatientName=name), run)
    assert scanner.fates[2] == "anatomy" and "spell the name in several ways" in printed.err


@pytest.mark.parametrize(
    "patient",
    [
        {"PatientName": "Phantom^Cubic"},
        {"PatientName": "Phantom^O"},
        {"PatientName": "Phantom^Ovoid^M", "PatientID": ""},
        {"PatientID": "T-2"},
    ],
    ids=["twin", "initial", "no ID", "other ID"],
)
def test_any_other_difference_needs_a_persons_word(scanner, patient):
    series = earlier_anatomy(scanner, **patient), flat(scanner.run(maker="mosaic"))
    assert "give --one-patient" in scanner.imported(*series, code=65).err
    assert "joined by --one-patient" in scanner.imported(*series, options=["--one-patient"]).err


def test_nobody_can_join_two_patients_within_one_study(scanner):
    series = scanner.anatomy(PatientID="T-2"), flat(scanner.run(maker="mosaic"))
    assert "two patients" in scanner.imported(*series, options=["--one-patient"], code=65).err


def test_a_run_in_several_enhanced_files(scanner):
    series = scanner.series(5, "motor", {})
    data = heap.pixels(5, (8, 6, SLICES, VOLUMES))
    files = []
    for first in (20, 0, 10):
        files += series_of(series, data[..., first : first + 10], heap.T1W, True)
        for groups in files[-1].PerFrameFunctionalGroupsSequence:
            groups.FrameContentSequence[0].TemporalPositionIndex += first
    scanner.imported(numbered(files))
    assert scanner.has_run()
    assert (
        "goes from 10 to 21, so 10 volumes are missing" in scanner.imported(files[:2], code=18).out
    )


def test_a_run_whose_counters_start_anew_in_a_second_series(scanner):
    volumes = scanner.run(maker="mosaic")
    second = numbered(as_new_series(flat(volumes[15:]), SeriesNumber=6))
    for file in second:
        file.AcquisitionNumber = file.InstanceNumber
    scanner.imported(flat(volumes[:15]), second)
    assert scanner.has_run()
    apart = scanner.imported(flat(volumes[:15]), second, more="[series.6]\napart = true\n")
    assert "with 2 runs" in apart.out


def test_parts_are_joined_by_their_counter_alone(scanner):
    volumes = scanner.run(maker="GE")
    scanner.imported(flat(volumes[:18]), as_new_series(flat(volumes[18:]), SeriesNumber=6))
    assert scanner.has_run()


@pytest.mark.parametrize(("first", "lost"), [(7001, 0), (7001, 2), (7, 2)])
def test_a_lost_series_of_one_volume_shows_without_a_counter(scanner, first, lost):
    parts = split_by_volume(scanner.run(maker="mosaic"), first)
    for file in parts:
        file.AcquisitionNumber = 1
    del parts[lost]
    assert "missing" in scanner.imported(parts, code=18).out


def test_runs_without_a_clock_that_settle_alike_are_no_copies(scanner):
    settling = 4000 * 0.4 ** np.arange(VOLUMES)
    runs = (
        flat(
            scanner.run(
                n, maker="Canon", data=heap.pixels(n, (8, 6, SLICES, VOLUMES)) / 20 + settling
            )
        )
        for n in (5, 6)
    )
    assert "with 2 runs" in scanner.imported(*runs).out


@pytest.mark.parametrize("numbers", [(7001, 8001), (7, 37)])
def test_a_run_that_is_soon_restarted_is_another_run(scanner, numbers):
    runs = (
        split_by_volume(scanner.run(first, maker="mosaic", start=start), first)
        for first, start in zip(numbers, (NOON, NOON + 80), strict=True)
    )
    assert "with 2 runs" in scanner.imported(*runs).out


def test_a_repeated_flair_is_not_a_series_in_time(scanner):
    flair = {"description": "t2_flair", "RepetitionTime": 9000, "ScanningSequence": ["SE", "IR"]}
    first = scanner.anatomy(3, AcquisitionTime="120000", **flair)
    second = numbered(scanner.anatomy(4, AcquisitionTime="120250", **flair), 19)
    scanner.imported(scanner.anatomy(), first, second, flat(scanner.run(maker="mosaic")))
    assert scanner.fates[4] == "FLAIR"
