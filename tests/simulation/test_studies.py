"""Quick, seeded versions of the simulation studies."""

import csv
from dataclasses import replace

import numpy as np
import pytest

from dualres_bids.model.samplers import hmc, pathwise
from dualres_bids.simulation import calibration, plane


def calibrated(sampler, replicates):
    rows = np.array([calibration.replicate(sampler, 0, k) for k in range(replicates)])
    uniform = min(calibration.uniformity(ranks) for ranks in rows[:, :-1].T) > 0.002
    return uniform, 0.935 < rows[:, -1].mean() < 0.965


@pytest.mark.parametrize(("sampler", "replicates"), [("pathwise", 40), ("hmc", 16)])
def test_samplers_are_calibrated(sampler, replicates):
    assert calibrated(sampler, replicates) == (True, True)


def test_calibration_catches_draws_without_simulated_noise(monkeypatch):
    whole = pathwise.draw_prior

    def noiseless(*arguments):
        draw = whole(*arguments)
        return replace(draw, fine_noise=0 * draw.fine_noise, coarse_noise=0 * draw.coarse_noise)

    monkeypatch.setattr(pathwise, "draw_prior", noiseless)
    assert calibrated("pathwise", 40) != (True, True)


def test_calibration_catches_hmc_at_the_wrong_temperature(monkeypatch):
    whole = hmc.Torus.white_spectrum
    monkeypatch.setattr(hmc.Torus, "white_spectrum", lambda torus, rng: whole(torus, rng) * 0.85)
    assert calibrated("hmc", 8) == (False, False)


def test_the_plane_has_the_papers_counts():
    design = plane.design("Exponential")
    counts = design.fine.mask.sum(), design.standard.mask.sum(), (design.signal > 0).sum()
    assert counts == (4722, 1853, 450)
    assert design.signal[design.signal > 0].min() >= 0.4


@pytest.mark.parametrize(("study", "rows"), [("2d", 48), ("covariance", 6), ("calibration", 4)])
@pytest.mark.slow
def test_the_command(dualres, tmp_path, study, rows):
    threads = ["--threads", 1] * (study != "covariance")
    printed = dualres("simulate", study, "--replicates", 1, "-o", tmp_path, *threads).out
    with (tmp_path / f"{study}.tsv").open() as stream:
        table = list(csv.DictReader(stream, delimiter="\t"))
    assert len(table) == rows
    assert (tmp_path / f"{study}.png").read_bytes().startswith(b"\x89PNG")
    if study == "2d":
        assert "(0.18 / 30.6)" in printed
        errors = np.array([float(row["mse"]) for row in table]).reshape(12, 4)
        assert errors.mean(axis=0).argmin() == 0
