"""The figures of a fit that no threshold changes."""

from collections.abc import Sequence

import numpy as np

from ...geometry.grids import Array, Volume
from ...model.adaptive.prior import shared_parts
from ...records.context import Context
from ...records.distortion import Unwarping
from ...records.findings import Findings
from ...records.fit import Fit
from ..run import quality_figures
from . import model_checks


def figures_of_fit(
    fit: Fit, context: Context, findings: Findings, corrections: Sequence[Unwarping]
) -> dict[str, str]:
    """Each by its name. The ``corrections`` of distortion get a row each."""
    data = fit.data
    field = fit.field
    summary = findings.summary
    residuals: list[tuple[str, Volume]] = []
    for k, name in {data.standard: "standard resolution", 0: "high resolution"}.items():
        if k < len(fit.residuals):
            volume = data.volumes[k].filled(fit.residuals[k])
            residuals.insert(0, (name, volume.within(np.isfinite(volume.data))))
    source = data.volumes[data.standard]
    noise = summary.noise_variance
    made = {}
    kernel = summary.covariance
    if adaptive := summary.adaptive:
        source = data.fine

        def prior(distance: Array) -> Array:
            return kernel.variance * shared_parts(distance) @ adaptive.kernel_shares

        made["covariograms"] = model_checks.covariograms(source, prior, kernel.fwhm, residuals)
    else:
        made["covariograms"] = model_checks.covariograms(
            source, kernel.function, kernel.fwhm, residuals
        )
        chains = summary.diagnostics.chains
        made["sampling"] = model_checks.sampling_checks(
            fit.trace, len(noise), chains, fit.rhat, fit.ess
        )
        if field.calibrated:
            variance = field.sd[field.measured] ** 2
            made["residuals"] = model_checks.residual_checks(fit.residuals[0], variance, noise[0])
    if context.runs:
        made["traces"] = quality_figures.run_traces(context.runs)
    anatomy = context.underlay
    run = context.reference
    if context.doubted:
        anatomy = context.doubted
        run = context.underlay
    if anatomy and run:
        brain = Volume(data.field, data.field, data.fine.affine)
        made["outline"] = quality_figures.outline(anatomy, run, brain, context.oriented)
    if context.underlay and corrections:
        made["distortion"] = quality_figures.before_and_after(
            context.underlay, corrections, context.oriented
        )
    return made
