"""The order and the timing of a run's volumes."""

import numpy as np
import pytest

from dualres_bids.images.dicom.study import item, new_uid
from dualres_bids.simulation.dicom import series_of
from tests import heap

from .makers import MAKERS, NOON, SLICES, VOLUMES, clock, flat, numbered

EVEN = 2.0 * np.arange(VOLUMES)
PAUSED = EVEN + 20 * (np.arange(VOLUMES) >= 12)
STAMPED = [maker for maker in MAKERS if maker != "Canon"]


@pytest.mark.parametrize("maker", STAMPED)
def test_files_that_an_archive_numbered_by_their_names(scanner, maker):
    files = sorted(flat(scanner.run(maker=maker)), key=lambda file: str(file.InstanceNumber))
    printed = scanner.imported(numbered(files))
    assert scanner.has_run() and "its volumes are ordered by their" in printed.err


@pytest.mark.parametrize("maker", MAKERS)
def test_files_that_are_numbered_through_the_study(scanner, maker):
    anatomy = scanner.anatomy(shape=(20, 22, 20))
    printed = scanner.imported(anatomy, numbered(flat(scanner.run(maker=maker)), 21))
    assert scanner.has_run() and not printed.err


@pytest.mark.parametrize("maker", ["Siemens", "GE", "GE real time", "mosaic"])
def test_a_delay_between_volumes_that_the_header_lacks(scanner, maker):
    jitter = np.random.default_rng(0).uniform(0, 0.02, VOLUMES)
    printed = scanner.imported(
        flat(scanner.run(maker=maker, times=EVEN + jitter, RepetitionTime=1000))
    )
    assert scanner.has_run() and "does not suit" not in printed.err
    assert "2 s apart by the" in scanner.fates[5] and "header has 1 s" in scanner.fates[5]


@pytest.mark.parametrize("maker", ["Siemens", "Philips", "enhanced"])
def test_a_run_over_midnight(scanner, maker):
    files = flat(scanner.run(maker=maker, start=86_400 - 52))
    scanner.imported(numbered(files[::-1]))
    assert scanner.has_run()


@pytest.mark.parametrize(("seconds", "volumes"), [(1.2, 50), (0.72, 85), (5.55, 11)])
def test_a_clock_of_whole_seconds(scanner, seconds, volumes):
    times = seconds * np.arange(volumes)
    run = scanner.run(times=times, start=NOON + 0.3, digits=0, RepetitionTime=round(1000 * seconds))
    scanner.imported(flat(run))
    assert scanner.has_run(volumes=volumes, seconds=seconds)


@pytest.mark.parametrize("maker", ["mosaic", "GE", "Philips"])
def test_a_pause_is_named_and_the_protocol_can_accept_it(scanner, maker):
    files = flat(scanner.run(maker=maker, times=PAUSED))
    listing = scanner.imported(files, code=18).out
    assert "paused for 20 s after volume 12" in listing and "copy" not in listing
    assert "accept_gaps = true in [series.5]" in listing
    printed = scanner.imported(files, more="[series.5]\naccept_gaps = true\n")
    assert scanner.has_run() and "though by its" in printed.err


def test_a_pause_within_one_enhanced_file(scanner):
    series = item(SeriesInstanceUID=new_uid(), SeriesNumber=5, SeriesDescription="motor")
    series.update(scanner.visit)
    series.update(item(ImageType=["ORIGINAL", "PRIMARY", "FMRI"], RepetitionTime=2000))
    (file,) = series_of(series, heap.pixels(5, (8, 6, SLICES, VOLUMES)), heap.T1W, True)
    for groups in file.PerFrameFunctionalGroupsSequence:
        content = groups.FrameContentSequence[0]
        elapsed = PAUSED[content.TemporalPositionIndex - 1]
        content.FrameAcquisitionDateTime = f"20000101{clock(NOON + elapsed)}"
    assert "paused for 20 s after volume 12" in scanner.imported([file], code=18).out


@pytest.mark.parametrize(
    ("maker", "lost", "words"),
    [
        ("mosaic", 12, "AcquisitionNumber goes from 12 to 14, so 1 volume is missing"),
        ("Philips", 0, "TemporalPositionIdentifier starts at 2"),
        ("GE real time", 12, "numbers go from 48 to 53"),
        ("Canon", 12, "numbers go from 48 to 53"),
        ("Canon", 0, "numbered from 5"),
    ],
)
def test_a_lost_volume_is_told_from_a_pause(scanner, maker, lost, words):
    volumes = scanner.run(maker=maker)
    del volumes[lost]
    listing = scanner.imported(flat(volumes), code=18).out
    assert words in listing and "copy the series again" in listing


def test_uneven_volumes_are_refused(scanner):
    times = np.cumsum(np.where(np.arange(VOLUMES) < 15, 1.7, 2.6))
    assert (
        "from 1.7 to 2.6 s apart" in scanner.imported(flat(scanner.run(times=times)), code=18).out
    )


def test_a_counter_against_a_clock_is_for_the_protocol_to_settle(scanner):
    volumes = scanner.run()
    for a, b in zip(volumes[3], volumes[7], strict=True):
        a.AcquisitionNumber, b.AcquisitionNumber = b.AcquisitionNumber, a.AcquisitionNumber
    listing = scanner.imported(flat(volumes), code=18).out
    assert "AcquisitionNumber and its AcquisitionTime disagree on the order" in listing
    scanner.imported(flat(volumes), more='[series.5]\norder_by = "AcquisitionTime"\n')
    assert scanner.has_run()


def test_two_clocks_at_odds_are_for_the_protocol_to_settle(scanner):
    files = flat(scanner.run(maker="Philips"))
    for file in files:
        file.TriggerTime = file.TriggerTime * 1.25
    listing = scanner.imported(files, code=18).out
    assert "2.5 s apart by its TriggerTime, but 2 s by its AcquisitionTime" in listing
    scanner.imported(files, more="[series.5]\nrepetition_time = 2.5\n")
    assert scanner.has_run(seconds=2.5)


def test_slices_that_follow_the_head_are_still_ordered(scanner):
    volumes = scanner.run()
    for t, volume in enumerate(volumes):
        for file in volume:
            file.ImagePositionPatient[0] = f"{t / 50:.2f}"
    scanner.imported(numbered(flat(volumes[::-1])))
    assert scanner.has_run()


@pytest.mark.parametrize(
    ("table", "words"),
    [
        ("[series.9]\naccept_gaps = true", "no such series"),
        ("[series.five]\naccept_gaps = true", "such as [series.12]"),
        ('[series.5]\norder_by = "name"', "write one of"),
        ("[series.5]\nrepetition_time = 2000", "write seconds"),
        ('[series.5]\naccept_gaps = "yes"', "true or false"),
    ],
)
def test_a_faulty_overrule(scanner, table, words):
    files = flat(scanner.run(maker="mosaic"))
    assert words in scanner.imported(files, more=table, code=64 if "9" in table else 65).err


def test_a_coarse_clock_cannot_undo_shuffled_numbers(scanner):
    times = 0.8 * np.arange(80)
    files = flat(scanner.run(maker="mosaic", times=times, digits=0, RepetitionTime=800))
    for file in files:
        file.AcquisitionNumber = 1
    assert "too coarse to order" in scanner.imported(numbered(files[::-1]), code=18).out


def test_a_gap_is_not_spread_over_the_repetition_time(scanner):
    volumes = scanner.run(maker="GE", times=3.0 * np.arange(VOLUMES))
    scanner.imported(flat(volumes[:9] + volumes[10:]), more="[series.5]\naccept_gaps = true\n")
    assert scanner.bold()[1] == 3
    scanner.imported(flat(scanner.run(times=EVEN + 0.7 * (EVEN > 20))))
    assert scanner.has_run()


@pytest.mark.parametrize("maker", ["Siemens", "Canon"])
def test_only_a_last_volume_may_lack_a_slice(scanner, maker):
    files = flat(scanner.run(maker=maker))
    scanner.imported(files[:-2])
    assert np.array_equal(scanner.bold()[0], heap.pixels(5, (8, 6, SLICES, VOLUMES))[..., :-1])
    assert "from 29 to 30 images" in scanner.imported(files[:50] + files[51:], code=18).out


def test_an_order_by_what_the_files_lack(scanner):
    more = '[series.5]\norder_by = "TriggerTime"\n'
    assert "cannot order" in scanner.imported(flat(scanner.run()), more=more, code=18).out


@pytest.mark.parametrize("maker", ["Canon", "GE real time"])
def test_a_lost_first_file_is_not_taken_for_a_last_volume_cut_short(scanner, maker):
    listing = scanner.imported(flat(scanner.run(maker=maker))[1:], code=18).out
    assert "from 29 to 30 images" in listing


def test_a_clock_with_jitter_leaves_the_repetition_time(scanner):
    rng = np.random.default_rng(0)
    for jitter in (0.125 * (np.arange(VOLUMES) % 2), *rng.uniform(0, 0.4, (3, VOLUMES))):
        scanner.imported(flat(scanner.run(maker="mosaic", times=EVEN + jitter)))
        assert scanner.has_run()
