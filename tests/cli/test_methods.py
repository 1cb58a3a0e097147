"""Which method an option selects, in the command, the workflow and the bare nodes."""

import numpy as np
import pytest

from dualres_bids.cli.subcommands import build_parser
from dualres_bids.errors import ParameterError
from dualres_bids.interfaces import BuildWeights, EstimateCovariance, SamplePosterior
from dualres_bids.options.commands import FitOptions
from dualres_bids.records.fit import Fit
from dualres_bids.records.store import load
from dualres_bids.workflows import init_dualres_wf
from tests import synthetic as syn

OF_THE_PAPER = [
    *("--covariance 1 0.1 1", "--kernel rational-quadratic", "--exponent 1", "--neighborhood 7"),
    *("--no-noise-order", "--sampler hmc", "--model std", "--model naive"),
]


def method_of(words):
    line = ["fit", "--highres", "a", "-o", "b", *words.split()]
    return FitOptions.of(vars(build_parser().parse_args(line))).method


@pytest.mark.parametrize("words", OF_THE_PAPER)
def test_the_papers_options_select_its_model(words):
    assert method_of(words) == "paper"
    with pytest.raises(ParameterError, match=f"{words.split()[0]}.* belongs to the paper's"):
        method_of(f"{words} --method adaptive")


def test_all_else_is_adaptive():
    assert method_of("--kernel powered-exponential") == method_of("--method paper") == "paper"
    assert method_of("") == method_of("--model high --sampler pathwise --nsave 9") == "adaptive"


def test_both_methods_write_the_same_files_and_keys(fit, pair):
    paper, adaptive = (
        fit(*pair, options=["--method", m, "--samples"]) for m in ("paper", "adaptive")
    )
    assert adaptive.keys() - paper.keys() == {"Adaptive", "Areas"}
    for part in (lambda s: s, lambda s: s["Covariance"], lambda s: s["Diagnostics"]):
        assert part(paper).keys() <= part(adaptive).keys()
    files = paper["prefix"].parent
    first, second = ({path.name[5:] for path in files.glob(f"fit{k}_*")} for k in (0, 1))
    assert second == first | {"possible.nii.gz", "support.nii.gz"}
    assert np.loadtxt(files / "fit1_samples.dat").shape == (8, adaptive["Voxels"] + 4)


def test_the_high_model_ignores_the_other_runs(fit, pair):
    high, alone = fit(*pair, options=["--model", "high"]), fit(pair[0])
    means = [syn.values(f"{each['prefix']}_posterior_mean.nii.gz") for each in (high, alone)]
    assert np.array_equal(*means)


@pytest.mark.parametrize(
    ("first", "last", "method"),
    [
        ({}, {}, "paper"),
        ({"method": "adaptive"}, {}, "adaptive"),
        ({}, {"method": "adaptive"}, "adaptive"),
        ({"method": "adaptive"}, {"method": "paper"}, "paper"),
    ],
)
def test_bare_nodes(fit, pair, tmp_path, monkeypatch, first, last, method):
    monkeypatch.chdir(tmp_path)
    given = {"highres": pair[0], "stdres": pair[1]}
    given["covariance_file"] = EstimateCovariance(**given, **first).run().outputs.covariance_file
    given["weights_file"] = BuildWeights(**given).run().outputs.weights_file
    mean = SamplePosterior(nsave=8, **given, **last).run().outputs.mean
    prefix = fit(*pair, options=["--method", method])["prefix"]
    assert np.array_equal(syn.values(mean), syn.values(f"{prefix}_posterior_mean.nii.gz"))


@pytest.mark.parametrize(
    ("node", "name", "value"),
    [("covariance", "variance", 1), ("weights", "neighborhood", 5), ("sample", "model", "naive")],
)
def test_an_option_set_on_a_node_of_the_workflow_selects_too(pair, tmp_path, node, name, value):
    workflow = init_dualres_wf(nsave=4)
    workflow.base_dir = str(tmp_path)
    workflow.inputs.inputnode.highres, workflow.inputs.inputnode.stdres = pair
    setattr(workflow.get_node(node).inputs, name, value)
    workflow.run()
    assert load(tmp_path / "dualres_wf/sample/fit.npz", Fit).summary.method == "paper"
