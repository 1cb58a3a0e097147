"""A workflow that gives its methods to niworkflows' ``visit_desc``."""

import importlib.util
from typing import Any

from nipype import Workflow
from nipype.interfaces.base import isdefined

from ..options.stages import CovarianceOptions, RuleOptions, SampleOptions, WeightsOptions
from ..reports.fit.citation import FUNCTION_SENTENCE, model_sentences, rule_sentence


def _literate_workflow() -> Any:
    """Return niworkflows' ``LiterateWorkflow`` if that is installed, or else Nipype's workflow.

    niworkflows collects the methods text only from workflows of its own class.
    """
    if not importlib.util.find_spec("niworkflows"):
        return Workflow
    import matplotlib

    backend = matplotlib.get_backend()
    from niworkflows.engine.workflows import LiterateWorkflow

    matplotlib.use(backend)  # That import chose Agg, in which a notebook would show no figure.
    return LiterateWorkflow


_Base: Any = _literate_workflow()


class DescribedWorkflow(_Base):
    """A workflow whose methods text follows its nodes' inputs, unless the caller sets another."""

    _given_desc: str | None = None
    __postdesc__: str | None = None

    def _inputs_of(self, node: str) -> dict[str, Any]:
        inputs = self.get_node(node).inputs.trait_get()
        return {name: value for name, value in inputs.items() if isdefined(value)}

    def _methods(self) -> str:
        kernel = CovarianceOptions.of(self._inputs_of("covariance"))
        weights = WeightsOptions.of(self._inputs_of("weights"))
        sample = SampleOptions.of(self._inputs_of("sample"))
        rule = RuleOptions.of(self._inputs_of("threshold"))
        method = sample.method_or(weights.method_or(kernel.method_or("paper")))
        usual_rule = "areas" if method == "adaptive" else "relative"
        rule = rule.updated({"rule": rule.rule or usual_rule})
        estimated = None in kernel.fixed.values()
        sentences = model_sentences(method, sample.model, sample.sampler, kernel.kernel, estimated)
        sentences.append(rule_sentence(rule))
        if "function" in self._inputs_of("inputnode") | self._inputs_of("prepare"):
            sentences.append(FUNCTION_SENTENCE)
        return " ".join(sentences) + "\n"

    @property
    def __desc__(self) -> str:
        """The methods, in Markdown."""
        return self._methods() if self._given_desc is None else self._given_desc

    @__desc__.setter
    def __desc__(self, text: str | None) -> None:
        self._given_desc = text

    def visit_desc(self) -> str:
        """The methods and any text that is to follow them, as niworkflows collects them."""
        return self.__desc__ + (self.__postdesc__ or "")
