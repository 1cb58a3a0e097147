"""The methods in Markdown, for a paper. Citations are Pandoc's, with the keys of references.bib.

A fit's page has its own figures. This text has none, so that it serves a whole study.
"""

import re
from collections.abc import Mapping
from pathlib import Path

from ...notices import Code
from ...options.stages import Method, Model, RuleOptions, SamplerName
from ...records.findings import FirstLevel, Summary
from ...version import full_version

_REFERENCES = Path(__file__).parents[2] / "references.bib"
FUNCTION_SENTENCE = "A response needed less strength where the task's function is expected."
_MODEL_SENTENCES: dict[Model, str] = {
    "dual": "The z maps were modelled as noisy views of one Gaussian process",
    "high": "The finest z map alone was modelled as a noisy view of a Gaussian process",
    "std": (
        "The standard-resolution z map alone was modelled as a noisy view of a Gaussian process, "
        "and kriged to the high-resolution grid"
    ),
    "naive": "The average of the z maps was modelled as a noisy view of a Gaussian process",
}
_SAMPLER_SENTENCES: dict[SamplerName, str] = {
    "pathwise": (
        "The posterior mean was solved by conjugate gradients, and independent pathwise draws gave "
        "its variance."
    ),
    "hmc": "The posterior was sampled by Hamiltonian Monte Carlo within Gibbs.",
}


def model_sentences(
    method: Method, model: Model, sampler: SamplerName, kernel: str, kernel_estimated: bool
) -> list[str]:
    """The sentences on the model and the sampler."""
    program = f"dualres-bids {full_version()}"
    if method == "adaptive":
        return [
            f"{_MODEL_SENTENCES[model]}, by the adaptive method of {program}, which extends "
            "that of @whiteman2022.",
            "Each run had its own gain, offset and spatially correlated noise, and the prior's "
            "variance followed the local strength of the response.",
            _SAMPLER_SENTENCES[sampler],
        ]
    origin = "was estimated by minimum contrast" if kernel_estimated else "was fixed"
    return [
        f"{_MODEL_SENTENCES[model]}, by the method of @whiteman2022 as implemented in {program}.",
        f"The noise was taken to be white, and the {kernel.replace('-', ' ')} kernel {origin}.",
        _SAMPLER_SENTENCES[sampler],
    ]


def rule_sentence(rule: RuleOptions) -> str:
    """The sentence on the decision rule. ``rule.rule`` must be set."""
    if rule.discoveries:
        measure = "support as part of an area" if rule.rule == "areas" else "relative strength"
        return f"The {rule.discoveries} voxels of greatest {measure} were marked."
    penalties = f"k1 = {rule.k1:g}, k2 = {rule.k2:g}, t = {rule.t:g}"
    if rule.rule == "areas":
        return (
            "Areas were marked where the smoothed runs stood out from their own background, each "
            f"as far as the smoothed posterior mean stayed above that background ({penalties})."
        )
    return (
        "Voxels were marked by their expected signal strength relative to the strongest, at the "
        f"threshold that minimises the expected loss ({penalties})."
    )


def _preprocessing(summary: Summary) -> list[str]:
    if not summary.registration:
        return []
    if any(notice.code is Code.NO_SLICE_TIMING for notice in summary.notices):
        slices = ", and where their slice times were known, for those"
    else:
        slices = " and slice timing"
    if summary.distortion:
        distortion = "corrected in the runs that had a usable field map"
    else:
        distortion = "not corrected"
    return [
        f"Raw runs were corrected for head motion{slices}, with niimath [@rorden2024].",
        f"Susceptibility distortion was {distortion}.",
        "The runs were placed in one space by rigid registration, without resampling.",
    ]


def _first_level(model: FirstLevel) -> list[str]:
    options = model.options
    chosen = options.get("confounds")
    confounds = "head motion and outlying volumes, where known"
    if isinstance(chosen, list):
        confounds = ", ".join(f"`{name}`" for name in chosen) or "none"
    lowered = "" if options.get("fixed_high_pass") else ", or lower for a slow design"
    noise = "AR(1)" if options["noise_model"] == "ar1" else "white"
    sentences = [
        "Each run's unsmoothed series gave a z map by a general linear model, with the "
        f"`{options['hrf']}` response of nilearn [@abraham2014], a cosine high pass "
        f"({options['high_pass']} Hz{lowered}) and {noise} noise.",
        f"The confounds were: {confounds}.",
    ]
    if options.get("fit_delay"):
        sentences.append("The response's delay and shape were fitted where the design allowed.")
    if not options.get("keep_failed"):
        sentences.append("Any part of a run that failed the checks of quality was left out.")
    return sentences


def methods_of_fit(summary: Summary) -> str:
    """The paragraph on one of the app's fits."""
    sentences = _preprocessing(summary)
    if summary.provenance and summary.provenance.first_level:
        sentences += _first_level(summary.provenance.first_level)
    codes = {notice.code for notice in summary.notices}
    kernel = summary.covariance
    if Code.FAILED_RUN_LEFT_OUT in codes:
        sentences.append("A run that failed was left out.")
    had_nothing_to_fuse = summary.model == "dual" and len(summary.images) == 1
    model = "high" if had_nothing_to_fuse else summary.model
    sentences += model_sentences(
        summary.method, model, summary.sampler, kernel.kernel, bool(kernel.estimated)
    )
    sentences.append(rule_sentence(summary.rule))
    if summary.function and Code.FUNCTION_UNPLACED not in codes:
        sentences.append(FUNCTION_SENTENCE)
    if summary.changes:
        sentences.append("A person rejected or accepted single areas.")
    if summary.atlas_likeness is not None:
        sentences.append("The CerebrA atlas [@manera2020] was registered to the anatomical image.")
    return " ".join([*sentences, "The steps were run with Nipype [@gorgolewski2011]."])


def citation_page(methods: Mapping[str, str]) -> str:
    """CITATION.md, from each fit's paragraph by its name. Fits with the same methods share one."""
    fits_of: dict[str, list[str]] = {}
    for fit, paragraph in methods.items():
        fits_of.setdefault(paragraph, []).append(fit)
    parts = ["# Methods\n"]
    for paragraph, fits in fits_of.items():
        names = ", ".join(f"`{fit}`" for fit in fits)
        parts.append(f"For {names}:\n\n{paragraph}\n")
    return "\n".join(parts)


def bibliography(text: str) -> str:
    """The BibTeX entries that a ``text`` cites."""
    cited = set(re.findall(r"@(\w+)", text))
    entries = _REFERENCES.read_text("utf-8").strip().split("\n\n")
    keys = (entry.partition("{")[2].partition(",")[0] for entry in entries)
    return "\n".join(f"{entry}\n" for key, entry in zip(keys, entries, strict=True) if key in cited)
