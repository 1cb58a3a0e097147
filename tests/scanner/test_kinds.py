"""What a series is, where dcm2niix guesses otherwise; and how a protocol overrules that."""

import zipfile

import numpy as np
import pytest

from dualres_bids.simulation.dicom import series_of
from tests import heap
from tests import synthetic as syn

from .makers import NOON, PHILIPS, SLICES, VOLUMES, flat

SPOILED = {"SequenceVariant": "SP", "MRAcquisitionType": "3D", "RepetitionTime": 25}
SPOILED |= {"EchoTime": 4.6, "EchoNumbers": 1, "EchoTrainLength": 1}
BRIEF = 2.0 * np.arange(2)


def motor(scanner, **attributes):
    return flat(scanner.run(maker="mosaic", **attributes))


@pytest.mark.parametrize("word", ["FA 70", "trace", "tensor"])
def test_a_word_in_its_name_makes_no_diffusion_of_a_series(scanner, word):
    anatomy = scanner.anatomy(description=f"T1 SPGR {word.replace('70', '12')}")
    scanner.imported(anatomy, flat(scanner.run(description=f"motor {word}")))
    assert scanner.fates == {2: "anatomy", 5: "task hands"}


def test_diffusion_is_known_by_its_weighting(scanner):
    weighted = scanner.run(6, "motor tracts", ScanningSequence=["SE", "EP"], DiffusionBValue=1000.0)
    scanner.imported(motor(scanner), flat(weighted))
    assert "passed over: diffusion" in scanner.fates[6]


@pytest.mark.parametrize(
    ("name", "fate"),
    [("T1W_3D_FFE", "anatomy"), ("3D_FFE nav", "anatomy"), ("B0 map", "other part is missing")],
)
def test_philips_spoiled_gradient_echo(scanner, name, fate):
    scanner.imported(scanner.anatomy(201, name, **SPOILED, **PHILIPS), motor(scanner))
    assert fate in scanner.fates[201]


def test_thick_slices_of_small_pixels_lose_to_the_mprage(scanner):
    thick = scanner.anatomy(3, "t1_se_tra", (80, 88, 10), (0.5, 0.5, 4), ScanningSequence="SE")
    scanner.imported(scanner.anatomy(edges=2), thick, motor(scanner))
    assert scanner.fates[2] == "anatomy"


def test_an_enhanced_run_of_a_maker_that_dcm2niix_has_no_rules_for(scanner):
    attributes = {"Manufacturer": "CANON_MEC", "ImageType": ["ORIGINAL", "PRIMARY", "FMRI", "NONE"]}
    attributes |= {"AcquisitionContrast": "T2_STAR", "EchoPlanarPulseSequence": "YES"}
    data = heap.pixels(5, (8, 6, SLICES, VOLUMES))
    scanner.imported(list(series_of(scanner.series(5, "motor", attributes), data, heap.T1W, True)))
    assert scanner.has_run()


def test_each_line_that_passes_a_series_over_says_how_to_use_it(scanner):
    perfusion = {"ImageType": ["ORIGINAL", "PRIMARY", "PERFUSION"]}
    series = [
        motor(scanner),
        scanner.anatomy(1, "localizer"),
        scanner.anatomy(),
        motor(scanner, number=6, description="dsc", **perfusion),
        motor(scanner, number=7, times=2.0 * np.arange(12)),
        motor(scanner, number=8, description="rest"),
    ]
    printed = scanner.imported(*series)
    assert "Series 8 (rest), 30 volumes of 2 s, is a run that no task takes" in printed.err
    remedies = {n: fate.partition("; ")[2] for n, fate in scanner.fates.items() if ":" in fate}
    assert remedies == {
        1: "to use it, give it in [anatomy] as series = [1]",
        6: "to use it, give it as a task's series = [6], or in [anatomy] as series = [6]",
        7: 'to use it, set use_as = "run" in [series.7] of the protocol',
        8: "add it to a task's series, or to ignore in [series]",
    }
    more = heap.PROTOCOL.replace("hands", "feet").replace('"*motor*"', "[6]")
    more += '[anatomy]\nseries = [1]\n[series]\nignore = "rest"\n[series.7]\nuse_as = "run"\n'
    assert "no task takes" not in scanner.imported(*series, more=more).err
    assert [scanner.fates[n] for n in (1, 6, 7)] == ["anatomy", "task feet", "task hands"]


def philips(scanner, number, name, spin_echo=False, times=BRIEF):
    """With the EPI factor and the water-fat shift, from which dcm2niix estimates the readout."""
    attributes = {
        "SequenceVariant": "SK",
        "ImagingFrequency": 127.7,
        "EchoTrainLength": 39,
        **PHILIPS,
    }
    attributes |= {"MRAcquisitionType": "2D", "AcquisitionMatrix": [8, 0, 0, 6]}
    attributes |= {"ScanningSequence": "SE" if spin_echo else "GR"}
    attributes |= {"PulseSequenceName": "SEEPI" if spin_echo else "FEEPI"}
    files = flat(scanner.run(number, name, "Philips", times, NOON + number, **attributes))
    for file in files:
        block = file.private_block(0x2001, "Philips Imaging DD 001", create=True)
        block.add_new(0x13, "SL", 39)
        block.add_new(0x22, "FL", 12.0)
    return files


def fields(scanner, bids_app):
    """The names of the images from which the app would estimate each run's field, in order."""
    lines = bids_app(scanner.raw, scanner.raw.parent / "out", "participant", "--dry-run").out
    named = (line.rpartition("sub-01_")[2] for line in lines.splitlines() if "field from" in line)
    return list(dict.fromkeys(named))


def test_an_opposed_pair_without_polarity(scanner, bids_app):
    pair = (philips(scanner, n, f"topup_{way}", True) for n, way in ((301, "AP"), (401, "PA")))
    scanner.imported(*pair, philips(scanner, 501, "motor", times=None))
    assert fields(scanner, bids_app) == ["dir-AP_run-301_epi.nii", "dir-PA_run-401_epi.nii"]
    syn.validate(scanner.raw)


@pytest.mark.parametrize(
    ("run", "short", "more"),
    [
        ("motor AP", "topup PA", ""),
        ("motor", "motor reversed", ""),
        ("motor", "extra", '[series.601]\nuse_as = "field map"\n'),
    ],
)
def test_a_few_volumes_against_a_run_without_polarity(scanner, bids_app, run, short, more):
    series = philips(scanner, 501, run, times=None), philips(scanner, 601, short)
    scanner.imported(*series, more=more)
    assert [name.rpartition("run-")[2] for name in fields(scanner, bids_app)] == [
        "601_epi.nii",
        "501_bold.nii",
    ]


def test_a_few_volumes_that_oppose_nothing(scanner):
    run = philips(scanner, 501, "motor AP", times=None)
    printed = scanner.imported(
        run, philips(scanner, 401, "motor AP"), philips(scanner, 601, "topup AP")
    )
    assert "aborted" in scanner.fates[401] and not list(scanner.raw.glob("sub-01/fmap"))
    assert "Series 601 (topup AP) is passed over: it may be for the field" in printed.err


def test_each_resolution_gets_its_own_opposed_pair(scanner, bids_app):
    def siemens(number, name, edge, positive, **attributes):
        attributes |= {"SoftwareVersions": "syngo MR XA30", "MRAcquisitionType": "2D"}
        attributes |= {"InPlanePhaseEncodingDirection": "COL", "AcquisitionMatrix": [8, 0, 0, 6]}
        files = flat(scanner.run(number, name, start=NOON + 100 * number, edge=edge, **attributes))
        for file in files:
            file.add_new(0x00210011, "LO", "SIEMENS MR SDI 02")
            file.add_new(0x0021111C, "IS", positive)
            file.add_new(0x00211153, "FD", 30.0)
        return files

    spin_echo = {"times": BRIEF, "SequenceName": "*epse2d1_64"}
    scanner.imported(
        *(siemens(n, "se_AP", edge, 1, **spin_echo) for n, edge in ((3, 2), (9, 4))),
        *(siemens(n, "se_PA", edge, 0, **spin_echo) for n, edge in ((4, 2), (10, 4))),
        *(siemens(n, "motor", edge, 1) for n, edge in ((8, 2), (11, 4))),
    )
    numbers = [name.rpartition("run-")[2].partition("_")[0] for name in fields(scanner, bids_app)]
    assert numbers == ["3", "4", "9", "10"]
    syn.validate(scanner.raw)


@pytest.mark.parametrize("fault", ["name", "lzma"])
def test_a_zip_that_python_cannot_read_is_damaged(scanner, imported, fault):
    scanner.store(motor(scanner))
    with zipfile.ZipFile(path := scanner.folder / "more.zip", "w", zipfile.ZIP_LZMA) as archive:
        archive.writestr("Schädel/notes.txt", np.random.default_rng(0).bytes(900))
    content = path.read_bytes()
    bad_name = content.replace("ä".encode(), b"\xe4_")
    bad_member = content[:57] + b"\xff" * 9 + content[66:]
    path.write_bytes(bad_name if fault == "name" else bad_member)
    assert "more.zip is damaged" in imported(scanner.folder).err


def test_files_whose_paths_dcm2niix_could_not_take_from_a_list(scanner, imported):
    scanner.store(motor(scanner))
    imported(scanner.folder.rename(scanner.folder.with_name("Schädel\nfMRT")))
    assert scanner.has_run()


def test_a_corrected_copy_without_its_original_is_named(scanner):
    corrected = motor(
        scanner,
        number=7,
        description="verbs",
        start=NOON + 300,
        ImageType=["DERIVED", "PRIMARY", "M"],
    )
    assert "whose original is not there" in scanner.imported(corrected, motor(scanner)).err
