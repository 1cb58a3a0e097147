"""Whatever is done to its files, an exam gives the same dataset, or the cause is named."""

import random

import nibabel as nib
import numpy as np
import pytest

from tests import synthetic as syn

from .makers import MAKERS, NOON, VOLUMES, as_new_series, flat, numbered
from .test_acquisitions import NORMALISED, normalised, split_by_slice, split_by_volume

SEEDS = 42
ONE_FILE_A_VOLUME = "mosaic", "enhanced"


def renumbered(rng, files, maker):
    """Canon's files have no clock, so nothing could undo another order of their numbers."""
    in_order = sorted(files, key=lambda file: file.InstanceNumber)
    orders = [
        in_order,
        in_order[::-1],
        sorted(files, key=lambda file: str(file.InstanceNumber)),
        rng.sample(files, len(files)),
    ]
    if maker == "Canon":
        return numbered(in_order, rng.choice([1, 19, 1001]))
    return numbered(rng.choice(orders), rng.choice([0, 1, 19, 1001]))


def split(rng, volumes, maker):
    ways = [flat]
    if maker not in ONE_FILE_A_VOLUME:
        ways.append(split_by_slice)
    if maker in ("Siemens", *ONE_FILE_A_VOLUME):
        ways.append(lambda whole: split_by_volume(whole, 5001))
    if maker != "Canon":
        half = rng.randrange(1, len(volumes))
        ways.append(lambda whole: flat(whole[:half]) + as_new_series(flat(whole[half:])))
    return rng.choice(ways)(volumes)


def doubles(rng, scanner, files, maker, start):
    some = as_new_series(sample := rng.sample(files, 9))
    for copy, file in zip(some, sample, strict=True):
        copy.SeriesInstanceUID = file.SeriesInstanceUID
    ways = [
        list,
        lambda: files[::3],
        lambda: some,
        lambda: flat(
            scanner.run(6, "motor", maker, start=start, data=normalised(), ImageType=NORMALISED)
        ),
    ]
    if len({file.SeriesInstanceUID for file in files}) == 1:
        ways.append(lambda: as_new_series(files, SeriesNumber=rng.choice([5, 77])))
    return rng.choice(ways)()


def redate(rng, files):
    """A few files get the date of an anonymiser, or all get another."""
    for file in rng.choice([[], rng.sample(files, 3), files]):
        file.StudyDate = file.AcquisitionDate = "19840229"


def images(raw):
    """Each image by its suffix, with its grid and its timing. Its number may differ."""
    found = {}
    for path in raw.glob("sub-01/*/*.nii"):
        image = nib.load(path)
        suffix = path.stem.rpartition("_")[2]
        assert suffix not in found
        seconds = syn.read(path.with_suffix(".json"))["RepetitionTime"]
        found[suffix] = np.asarray(image.dataobj).tolist(), image.affine.round(4).tolist(), seconds
    return found | {"events": [path.read_text() for path in raw.glob("sub-01/func/*_events.tsv")]}


@pytest.fixture(scope="module")
def clean():
    return {}


@pytest.mark.parametrize("seed", range(SEEDS))
def test_a_mangled_exam(scanner, clean, seed):
    rng = random.Random(seed)
    maker = MAKERS[seed % len(MAKERS)]
    if maker not in clean:
        scanner.imported(scanner.anatomy(), flat(scanner.run(maker=maker)))
        assert scanner.has_run()
        clean[maker] = images(scanner.raw)

    start = rng.choice([NOON, 86_400 - rng.randrange(1, 58)])
    volumes = scanner.run(maker=maker, start=start, digits=rng.choice([0, 3]))
    is_whole = rng.random() < 0.8
    if not is_whole:
        del volumes[rng.randrange(1, VOLUMES - 1)]
    if is_whole or maker != "Canon":
        renumbered(rng, flat(volumes), maker)
    run = split(rng, volumes, maker)
    anatomy = scanner.anatomy()
    numbered(rng.choice([anatomy, rng.sample(anatomy, len(anatomy))]))
    files = anatomy + run + (doubles(rng, scanner, run, maker, start) if is_whole else [])
    redate(rng, files)
    rng.shuffle(files)

    printed = scanner.imported(files, code=0 if is_whole else 18)
    if is_whole:
        assert images(scanner.raw) == clean[maker]
    else:
        assert "missing" in printed.out
