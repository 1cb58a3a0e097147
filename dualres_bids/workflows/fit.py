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
    "mean",
    "variance",
    "activation",
    "residual",
    "predicted",
    "delay",
    "rhat",
    "ess",
    "samples",
    "decision",
    "possible",
    "support",
    "warnings",
    "notices",
    "data_file",
    "covariance_file",
    "weights_file",
    "fit_file",
    "rule_file",
)
#: A smaller voxel size is taken for a mistake.
_SMALLEST_VOXEL_MM = 0.1


def init_dualres_wf(
    *,
    name: str = "dualres_wf",
    omp_nthreads: int = 1,
    function: str | None = None,
    voxel_sizes: Sequence[float] = (1.8, 3.0),
    **options: Any,
) -> Workflow:
    """Build a workflow that fuses the z maps of one contrast, and marks the tissue to spare.

    Its nodes are ``prepare``, ``covariance``, ``weights``, ``sample`` and ``threshold``, between an
    ``inputnode`` and an ``outputnode``. It fits the adaptive model, unless it gets
    ``method="paper"`` or an option that only the paper's model has.

    Only the input ``highres`` is required. The inputs from ``masks`` to ``run_files`` are lists
    with one entry for each z map, ``highres`` first, and ``None`` where there is none. The maps
    among the outputs are on the high-resolution grid.

    Parameters
    ----------
    name
        The workflow's name.
    omp_nthreads
        The threads that the nodes ``weights`` and ``sample`` may use. No result depends on it.
    function
        What the task maps, such as ``right-hand``. It needs the input ``labelled_file``, or an MNI
        ``space``.
    voxel_sizes
        Each run's voxel size in mm. The nodes declare the memory that whole brains need at these
        sizes. No result depends on them.
    **options
        The options of the first table in docs/reference/options.md, such as ``k1`` and ``seed``.

    Inputs
    ------
    highres
        The high-resolution z map.
    stdres
        The other z maps of the same contrast: one, or a list.
    masks
        Brain masks, each on the grid of its z map.
    transforms
        Rigid transforms to the common space, as ITK files, LTA files or 4 x 4 matrices.
    targets
        The anatomical images that the transforms lead to, and are checked against.
    references
        BOLD reference images, by which transforms are checked and ``align`` registers runs.
    dofs
        Degrees of freedom of the maps that are t maps. Infinity declares a z map.
    groups
        Labels of repeated runs. Those with one label and one grid are averaged.
    noise_maps
        The ``noise_maps`` of `FitFirstLevel`, from which each run's noise is measured.
    run_files
        The ``run_files`` of `FitFirstLevel`, by which late and transient responses are fitted.
    omask
        A mask, on the grid of ``highres``, of further voxels to predict.
    notes
        Warnings of earlier nodes to carry into the results, as sentences or as notices.
    function
        What the task maps, in place of the parameter of that name.
    labelled_file
        The ``labelled_file`` of `LabelAnatomy`, which shows where the function is expected.
    space
        The common space's BIDS label. In an MNI space the atlas shows where the function is
        expected.

    Outputs
    -------
    mean
        The posterior mean, on the z scale.
    variance
        The posterior variance.
    activation
        Signal strength relative to the strongest voxel (the paper's f-bar). It is not a
        probability.
    decision
        The mask of marked voxels of either sign: the tissue to spare.
    possible
        The mask of voxels that may respond, but are not marked. Only under the areas rule.
    support
        The threshold up to which each voxel is marked. Only under the areas rule.
    warnings
        The warnings, as sentences. Pass them on to whoever reads the maps.
    notices
        The warnings, as dictionaries with a ``Code``, a ``Severity`` and a ``Message``.
    residual
        The high-resolution z map less the posterior mean.
    predicted
        The mask of voxels that were fitted without high-resolution data.
    delay
        The seconds by which a voxel responds later than is usual in its run. Only with
        ``run_files``.
    rhat, ess
        Split R-hat and the effective sample size. Only with ``sampler="hmc"``.
    samples
        Every draw as a row of text. Only with ``samples=True``.
    data_file, covariance_file, weights_file, fit_file, rule_file
        The stored results of the five nodes, for interfaces such as `LocateAnatomy` and
        `ClinicalDerivatives`.

    Examples
    --------
    >>> workflow = init_dualres_wf(k1=12)
    >>> workflow.inputs.threshold.k1
    12.0
    """
    if unknown := options.keys() - FusionOptions.declared().keys():
        raise TypeError(f"init_dualres_wf() got an unexpected keyword argument {min(unknown)!r}")
    if not (len(voxel_sizes) and all(_SMALLEST_VOXEL_MM <= mm < math.inf for mm in voxel_sizes)):
        raise ParameterError(f"voxel_sizes is {voxel_sizes!r}; give each run's, as in (1.8, 3.0).")
    from .described import DescribedWorkflow  # It imports niworkflows, which the app does without.

    workflow = DescribedWorkflow(name)
    stages = [stage for stage in STAGES if stage.fusion]
    output_of = add_stages(workflow, stages, FusionOptions.of(options).for_stages())
    size_for_whole_brain(workflow, voxel_sizes, FitOptions.of(options), omp_nthreads)
    inputnode = Node(IdentityInterface(_INPUTS, mandatory_inputs=False), name="inputnode")
    if function:
        function_of(function)  # Refuses an unknown one before any work.
        inputnode.inputs.function = function
    outputnode = Node(IdentityInterface(_OUTPUTS, mandatory_inputs=False), name="outputnode")
    workflow.connect([(inputnode, workflow.get_node(stages[0].name), same(*_INPUTS))])
    for field in _OUTPUTS:
        workflow.connect(*output_of[result_in(field)], outputnode, field)
    return workflow
