"""Each measure of a run's quality, on series whose answer is known."""

import numpy as np
import pytest

from dualres_bids.geometry.grids import Volume
from dualres_bids.preprocess import quality
from dualres_bids.preprocess.blocks import Block
from dualres_bids.preprocess.design import Design, EventTimes
from dualres_bids.preprocess.nuisance import framewise_displacement
from dualres_bids.preprocess.quality import Check, Model, RunQuality
from dualres_bids.simulation.fields import centred_grid, radius

TIMES = 2.0 * np.arange(160)
BLOCKS = (TIMES % 40 >= 20).astype(float)


@pytest.fixture(scope="module")
def model():
    events = EventTimes(np.arange(20, 320, 40), np.full(8, 20), np.ones(8), np.full(8, "a"))
    design = Design.of(TIMES, events, "spm")
    matrix = design.matrix(4)
    return Model(matrix, 1, [0], design.vector({"a": 1}, 6), BLOCKS, matrix[:, 1:])


def motion_checks(parameters, model):
    return quality.motion_checks(parameters, framewise_displacement(parameters), model)


def test_displacement_is_the_sum_of_the_steps(model):
    parameters = np.outer(np.arange(160) % 2, (0.1, -0.2, 0, 0, 0.006, 0))
    displacement, follows, _ = motion_checks(parameters, model)
    assert (displacement, follows.verdict) == (Check(0.6, "poor"), "good")
    assert quality.motion_checks(None, None, model) == (Check(), Check(), None)


@pytest.mark.parametrize(
    ("lean", "shake", "verdict", "code"),
    [
        (0, 0, "good", None),
        (0.05, 0, "fair", None),
        (0.25, 0, "poor", "SOME_TASK_MOTION"),
        (0.8, 0, "poor", "TASK_MOTION"),
        (0, 0.07, "poor", "TASK_MOTION"),
    ],
)
def test_a_head_that_leans_or_shakes_with_the_task(model, lean, shake, verdict, code):
    noise = np.random.default_rng(0).normal(size=(160, 6)) * np.repeat([1, 0.02], 3)
    parameters = noise * (0.01 + shake * BLOCKS[:, None]) + np.outer(BLOCKS, np.eye(6)[2]) * lean
    _, follows, size = motion_checks(parameters, model)
    assert follows.verdict == verdict
    assert not lean or size == pytest.approx(lean, abs=0.02)
    notices = RunQuality("run", Check(), follows, size, Check(), Check()).notices
    assert [notice.code.name for notice in notices] == [code] * bool(code)


@pytest.mark.parametrize(("spread", "verdict"), [(10, "good"), (30, "fair"), (80, "poor")])
def test_the_response_and_the_drift_do_not_count_as_noise(model, spread, verdict):
    series = np.random.default_rng(0).normal(900, spread, (160, 500))
    series += 100 * (model.matrix[:, :1] - model.matrix[:, 0].mean()) + 500 * model.matrix[:, 1:2]
    check = quality.snr_check(series, model)
    assert (check.value, check.verdict) == (pytest.approx(900 / spread, rel=0.02), verdict)


@pytest.mark.parametrize(
    ("first", "second", "value", "verdict"),
    [(3, 3, 0.95, "good"), (3, 0, 0, "poor"), (0, 0, 0, "poor"), (3, -3, -0.95, "poor")],
)
def test_the_halves_agree_only_if_both_respond(model, first, second, value, verdict):
    blocks = np.random.default_rng(0).normal(100, 1, (160, 3000))
    blocks[:, :40] += (np.where(TIMES < 160, first, second) * model.matrix[:, 0])[:, None]
    check = quality.halves_check(blocks, model)
    assert (check.value, check.verdict) == (pytest.approx(value, abs=0.14), verdict)


@pytest.mark.parametrize(("last", "verdict"), [("done", "fair"), ("missed", "poor")])
def test_the_halves_do_not_contradict_blocks_that_were_all_done(model, last, verdict):
    series = np.random.default_rng(0).normal(100, 1, (160, 3000))
    verdicts = ["done"] * 7 + [last]
    blocks = [Block(40 * k + 20, 40 * k + 40, ["a"], 1.0, word) for k, word in enumerate(verdicts)]
    assert quality.halves_check(series, model, blocks).verdict == verdict


@pytest.mark.parametrize("masked", [True, False])
def test_dropout_is_brain_without_signal_whether_or_not_the_mask_has_it(masked):
    affine, points = centred_grid((130, 130, 130), (4, 4, 4))
    brain = radius(points, (0, 0, 0), 60) < 1
    hole = radius(points, (30, 0, 0), 12) < 1
    data = np.where(hole, 50.0, 800.0) * brain
    found = quality.coverage(Volume(data, brain & ~(hole & masked), affine))
    assert found.data.sum() == pytest.approx(hole.sum(), rel=0.02)
    assert found.mask.sum() == pytest.approx(brain.sum(), rel=0.02)
