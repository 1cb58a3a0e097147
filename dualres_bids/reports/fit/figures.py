"""The figures of a fit that no threshold changes."""

from collections.abc import Sequence

import numpy as np

from ...geometry.grids import Array, Volume
from ...model.adaptive.prior import shared_parts
from ...records.context import Context
from ...records.distortion import Unwarping
from ...records.findings import Findings, Summary
from ...records.fit import Fit
from ..run import quality_figures
from . import model_checks


def _residual_images(fit: Fit) -> list[tuple[str, Volume]]:
    """The residuals of the fine image, and of the standard one if there is one, by name."""
    data = fit.data
    names = {0: "high resolution"}
    if data.standard:
        names[data.standard] = "standard resolution"
    images = []
    for index, name in names.items():
        if index < len(fit.residuals):
            volume = data.volumes[index].filled(fit.residuals[index])
            images.append((name, volume.within(np.isfinite(volume.data))))
    return images


def _model_figures(fit: Fit, summary: Summary) -> dict[str, str]:
    """The checks of the model. The adaptive method has only its covariograms."""
    data = fit.data
    kernel = summary.covariance
    residuals = _residual_images(fit)
    if adaptive := summary.adaptive:

        def prior(distance: Array) -> Array:
            return kernel.variance * shared_parts(distance) @ adaptive.kernel_shares

        return {"covariograms": model_checks.covariograms(data.fine, prior, kernel.fwhm, residuals)}

    standard = data.volumes[data.standard]
    noise = summary.noise_variance
    chains = summary.diagnostics.chains
    figures = {
        "covariograms": model_checks.covariograms(
            standard, kernel.function, kernel.fwhm, residuals
        ),
        "sampling": model_checks.sampling_checks(fit.trace, len(noise), chains, fit.rhat, fit.ess),
    }
    field = fit.field
    if field.calibrated:
        variance = field.sd[field.measured] ** 2
        figures["residuals"] = model_checks.residual_checks(fit.residuals[0], variance, noise[0])
    return figures


def _run_figures(fit: Fit, context: Context, corrections: Sequence[Unwarping]) -> dict[str, str]:
    """The runs' motion, their registration, and the correction of their distortion."""
    figures = {}
    if context.runs:
        figures["traces"] = quality_figures.run_traces(context.runs)
    anatomy = context.underlay
    reference = context.reference
    if context.doubted:  # The registration was not trusted, so the underlay is the run's image.
        anatomy = context.doubted
        reference = context.underlay
    if anatomy and reference:
        brain = Volume(fit.data.field, fit.data.field, fit.data.fine.affine)
        figures["outline"] = quality_figures.outline(anatomy, reference, brain, context.oriented)
    if context.underlay and corrections:
        figures["distortion"] = quality_figures.before_and_after(
            context.underlay, corrections, context.oriented
        )
    return figures


def figures_of_fit(
    fit: Fit, context: Context, findings: Findings, corrections: Sequence[Unwarping]
) -> dict[str, str]:
    """Each figure as a data URI, by its name. The ``corrections`` of distortion get a row each."""
    return _model_figures(fit, findings.summary) | _run_figures(fit, context, corrections)
