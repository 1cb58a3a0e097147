"""The method as one graph."""

import math
from collections.abc import Sequence
from typing import Any

from nipype import IdentityInterface, Node, Workflow

from ..clinical.functions import function_of
from ..errors import ParameterError
from ..interfaces.inputs import PER_IMAGE
from ..options.commands import FitOptions, FusionOptions
from ..stages import STAGES, result_in
from .graph import add_stages, same
from .sizing import size_for_whole_brain

_INPUTS = "highres", "stdres", "omask", "notes", "function", "labelled_file", "space", *PER_IMAGE
_OUTPUTS = (
    *("mean", "variance", "activation", "residual", "predicted", "delay"),
    *("rhat", "ess", "samples"),
    *("decision", "possible", "support", "warnings", "notices"),
    *("data_file", "covariance_file", "weights_file", "fit_file", "rule_file"),
)


def init_dualres_wf(
    *,
    name: str = "dualres_wf",
    omp_nthreads: int = 1,
    function: str | None = None,
    voxel_sizes: Sequence[float] = (1.8, 3.0),
    **options: Any,
) -> Workflow:
    """Fuse z maps, from the images to the decision.

    Parameters
    ----------
    name
        The workflow's name.
    omp_nthreads
        Threads of the weights and sampling nodes.
    function
        What the task maps, such as ``right-hand``. It needs ``labelled_file`` or ``space``.
    voxel_sizes
        Each run's, in mm. The nodes declare the memory of whole brains at these sizes. They
        change no result.
    **options
        The command line's options from the images to the decision, such as ``k1`` and ``seed``;
        docs/reference/options.md lists them.

    Inputs
    ------
    highres, stdres, masks
        The fine z map; any other maps; and optionally a mask for each, the fine one first.
    omask, transforms, targets, references, dofs, groups, noise_maps, run_files, notes
        Optional, as in `PrepareImages`.
    function, labelled_file, space
        Optional: what the task maps, and `LabelAnatomy`'s result or the name of an MNI space.

    Outputs
    -------
    mean, variance, activation, decision
        Maps on the grid of ``highres``.
    possible, support
        Under the areas rule, the second tier, and the map that was thresholded.
    delay
        With ``run_files``, the seconds by which each response is late.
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
    if not (len(voxel_sizes) and all(0.1 <= size < math.inf for size in voxel_sizes)):
        raise ParameterError(f"voxel_sizes is {voxel_sizes!r}; give each run's, as in (1.8, 3.0).")
    from .described import DescribedWorkflow  # It imports niworkflows, which the app does without.

    workflow = DescribedWorkflow(name)
    stages = [stage for stage in STAGES if stage.fusion]
    made = add_stages(workflow, stages, FusionOptions.of(options).for_stages())
    size_for_whole_brain(workflow, voxel_sizes, FitOptions.of(options), omp_nthreads)
    inputnode = Node(IdentityInterface(_INPUTS, mandatory_inputs=False), name="inputnode")
    if function:
        function_of(function)  # Refuses an unknown one before any work.
        inputnode.inputs.function = function
    outputnode = Node(IdentityInterface(_OUTPUTS, mandatory_inputs=False), name="outputnode")
    workflow.connect([(inputnode, workflow.get_node(stages[0].name), same(*_INPUTS))])
    for field in _OUTPUTS:
        workflow.connect(*made[result_in(field)], outputnode, field)
    return workflow
