"""The method as one graph."""

import re
from typing import Any

from nipype import IdentityInterface, Node, Workflow

from ..interfaces import (
    BuildWeights,
    EstimateCovariance,
    PrepareImages,
    SamplePosterior,
    ThresholdDecision,
)
from ..options.commands import FusionOptions
from ..options.stages import (
    CovarianceOptions,
    PrepareOptions,
    RuleOptions,
    SampleOptions,
    WeightsOptions,
)

_INPUTS = (
    *("highres", "stdres", "masks", "omask", "transforms", "targets", "references", "dofs"),
    *("groups", "noise_maps", "notes"),
)
_OUTPUTS = {
    "prepare": ("data_file",),
    "covariance": ("covariance_file",),
    "weights": ("weights_file",),
    "sample": (
        *("mean", "variance", "activation", "residual", "predicted", "rhat", "ess", "samples"),
        "fit_file",
    ),
    "threshold": ("decision", "possible", "support", "rule_file", "warnings", "notices"),
}


def node_name(text: str) -> str:
    """``text`` in the characters that Nipype allows."""
    return re.sub(r"[^A-Za-z0-9_-]", lambda match: f"_{ord(match[0]):x}", text)


def same(*fields: str) -> list[tuple[str, str]]:
    """Connections between fields of the same name."""
    return [(field, field) for field in fields]


def init_dualres_wf(*, name: str = "dualres_wf", omp_nthreads: int = 1, **options: Any) -> Workflow:
    """Fuse z maps, from the images to the decision.

    Parameters
    ----------
    name
        The workflow's name.
    omp_nthreads
        Threads of the weights and sampling nodes.
    **options
        The command line's options from the images to the decision, such as ``k1`` and ``seed``;
        docs/options.md lists them.

    Inputs
    ------
    highres, stdres, masks
        The fine z map; any other maps; and optionally a mask for each, the fine one first.
    omask, transforms, targets, references, dofs, groups, noise_maps, notes
        Optional, as in `PrepareImages`.

    Outputs
    -------
    mean, variance, activation, decision
        Maps on the grid of ``highres``.
    possible, support
        Under the areas rule, the second tier, and the map that was thresholded.
    warnings, notices
        Sentences that must reach whoever reads the maps, and the same with codes and severities.
    residual, predicted, rhat, ess, samples, data_file, covariance_file, weights_file, fit_file, \
rule_file
        As in the interfaces.

    Examples
    --------
    >>> workflow = init_dualres_wf(k1=12)
    >>> workflow.inputs.threshold.k1
    12.0
    """
    if unknown := options.keys() - FusionOptions.declared().keys():
        raise TypeError(f"init_dualres_wf() got an unexpected keyword argument {min(unknown)!r}")
    chosen = FusionOptions.of(options)
    # The later nodes follow the covariance node, so an option set on any of them still selects.
    values = vars(chosen) | {"method": None}
    interfaces = {
        "prepare": PrepareImages(**PrepareOptions.among(values)),
        "covariance": EstimateCovariance(**CovarianceOptions.among(vars(chosen.for_covariance()))),
        "weights": BuildWeights(**WeightsOptions.among(values)),
        "sample": SamplePosterior(**SampleOptions.among(values)),
        "threshold": ThresholdDecision(**RuleOptions.among(values)),
    }
    nodes = {key: Node(interface, name=key) for key, interface in interfaces.items()}
    for key in ("weights", "sample"):
        nodes[key].n_procs = omp_nthreads
        nodes[key].inputs.num_threads = omp_nthreads
    inputnode = Node(IdentityInterface(_INPUTS, mandatory_inputs=False), name="inputnode")
    fields = [field for own in _OUTPUTS.values() for field in own]
    outputnode = Node(IdentityInterface(fields, mandatory_inputs=False), name="outputnode")

    workflow = Workflow(name)
    workflow.connect(
        [
            (inputnode, nodes["prepare"], same(*_INPUTS)),
            *(
                (nodes["prepare"], nodes[k], same("data_file"))
                for k in ("covariance", "weights", "sample")
            ),
            *(
                (nodes["covariance"], nodes[k], same("covariance_file"))
                for k in ("weights", "sample")
            ),
            (nodes["weights"], nodes["sample"], same("weights_file")),
            (nodes["sample"], nodes["threshold"], same("fit_file")),
            *((nodes[key], outputnode, same(*own)) for key, own in _OUTPUTS.items()),
        ]
    )
    return workflow
