"""Designs, against responses that are integrated by hand."""

import re
import shlex

import numpy as np
import pytest
from scipy import stats

from dualres_bids.datasets.design.contrasts import Contrast, weights_of
from dualres_bids.errors import DataError
from dualres_bids.options.stages import FirstLevelOptions
from dualres_bids.steps.run.firstlevel import fit_first_level
from tests import synthetic as syn
from tests.datasets.test_pairing import pairing
from tests.fmriprep import table, write_fmriprep

TIMES = 2.0 * np.arange(150)
HEADER = ["onset", "duration", "trial_type", "modulation"]


def blocks(length, name="tap", start=1, every=2):
    return [(at, length, name) for at in range(start * length, 300, every * length)]


def response(rows, times):
    def rise(t):
        return stats.gamma.cdf(t, 6) - stats.gamma.cdf(t, 16) / 6

    shape = sum((rise(times - r[0]) - rise(times - r[0] - r[1])) * (r[3:] or [1])[0] for r in rows)
    return (shape - shape.mean()) / np.linalg.norm(shape - shape.mean())


@pytest.fixture
def model(tmp_path):
    """Fit voxels whose ``truth`` would give a t of 5 at best; return the mean z and the codes."""

    def run(truth, rows=None, weights=None, times=TIMES, confounds=None, **options):
        noise = np.random.default_rng(0).normal(size=(6, 6, 6, len(times)))
        bold = syn.image_of(100 + 5 * response(truth, times) + noise, np.eye(4))
        rows = rows or truth
        events = rows if isinstance(rows, str) else table(HEADER[: len(rows[0])], rows)
        timing = {"RepetitionTime": 2} if times is TIMES else {"VolumeTiming": times.tolist()}
        (result,) = fit_first_level(
            syn.save(bold, tmp_path / "bold.nii"),
            syn.write(tmp_path / "e.tsv", events),
            [syn.write(tmp_path / "b.json", timing | {"StartTime": 0})],
            {"c": weights or {"tap": 1}},
            tmp_path,
            FirstLevelOptions(confounds=["x"] * bool(confounds), **options),
            confounds_file=confounds and syn.write(tmp_path / "c.tsv", confounds),
        )
        return syn.values(result.zmap).mean(), {each.code.label for each in result.notices}

    return run


@pytest.mark.parametrize(
    "rest",
    [
        blocks(20, "Fixation_Cross", 0),
        [(at + 2, 18, "OFF") for at, *_ in blocks(20, start=0)],
        [(at, 20, f"rest{k}") for k, (at, *_) in enumerate(blocks(20, start=0))],
    ],
)
def test_listed_rest_changes_nothing(model, rest):
    assert model(blocks(20), sorted(blocks(20) + rest)) == (model(blocks(20))[0], {"baseline-used"})


def test_brief_fixations_stay_a_condition(model):
    rest = [(at - 1, 0.5, "fixation") for at, *_ in blocks(20)]
    assert model(blocks(20), sorted(blocks(20) + rest))[1] == set()


@pytest.mark.parametrize(
    "others",
    [blocks(20, "left foot", 0), blocks(20, "2-back", 0, 4) + blocks(20, "control", 2, 4)],
)
def test_a_run_without_rest_gets_an_expression_that_works(model, others):
    rows = sorted(blocks(20) + others)
    with pytest.raises(DataError, match="would keep only") as raised:
        model(blocks(20), rows)
    (text,) = shlex.split(re.search(r"--contrast (.*)\.$", str(raised.value))[1])
    z, codes = model(blocks(20), rows, weights_of(Contrast.parse(text).expression))
    assert (z > 4.3, codes) == (True, {"no-rest"})


@pytest.mark.parametrize("length", [60, 75])
def test_the_default_high_pass_spares_slow_blocks(model, length):
    z, codes = model(blocks(length))
    assert (z > 0.85 * 5, codes) == (True, {"high-pass-lowered"})
    assert model(blocks(length), fixed_high_pass=True)[0] < 0.8 * z


def test_confounds_that_follow_the_task(model):
    def codes(jitter):
        column = response(blocks(20), TIMES) + np.random.default_rng(1).normal(0, jitter, 150)
        return model(blocks(20), confounds=table(["x"], column[:, None]))[1]

    assert list(map(codes, (0.3, 0.04, 0.01))) == [
        set(),
        {"inefficient-contrast"},
        {"design-failed"},
    ]


def test_modulation(model):
    rows = [(10 + 14 * k, 4, "tap", (-2, 1, 3, -1)[k % 4]) for k in range(20)]
    z, codes = model(rows)
    assert (z > 4.3, codes) == (True, {"events-modulated"})


def test_clustered_volumes_are_modelled_at_their_times(model):
    times = (9.0 * np.arange(34)[:, None] + [0, 1, 2]).ravel()
    rows = [(at, 3, "tap") for at in range(3, 300, 27)]
    assert model(rows, times=times)[0] > 4.3


def test_a_column_that_seems_to_hold_the_conditions(model):
    def events(other):
        return table(["onset", "duration", "Stim Type"], sorted(blocks(15, every=4) + other))

    truth = blocks(15, every=4)
    assert model(truth, events(blocks(15, "foot", 3, 4)), {"task": 1})[1] == {"conditions-pooled"}
    with pytest.raises(DataError, match="--condition-column 'Stim Type'"):
        model(truth, events(blocks(15, "rest", 0)), {"task": 1})
    assert model(truth, events(blocks(15, "rest", 0)), condition_column="Stim Type")[0] > 4.3


def test_the_apps_default_contrasts(bids_app, tmp_path):
    raw, prep = write_fmriprep(tmp_path, "T1w")
    line = [raw, tmp_path / "out", "participant", "-d", prep, "--dry-run"]

    def write(first, *more):
        rows = [(16 * k, 16, (first, "words")[k % 2]) for k in range(9)]
        syn.write(raw / "task-t_events.tsv", table(HEADER[:3], [*rows, *more]))

    write("rest", (500, 1, "late"))
    result = bids_app(*line)
    assert list(pairing(result.out)) == ["sub-01_task-t_space-T1w_contrast-words"]
    assert "words was contrasted with that" in result.out
    assert re.search("skipped .* late would keep only 0%", result.err)
    write("control")
    remedy = re.search(r"(--contrast '.*')", bids_app(*line, code=65).err)[1]
    assert "words - control" in remedy
    assert len(pairing(bids_app(*line, *shlex.split(remedy)).out)) == 1
