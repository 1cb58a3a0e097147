"""A workflow that gives its methods to niworkflows' ``visit_desc``."""

import importlib.util
from typing import Any

from nipype import Workflow
from nipype.interfaces.base import isdefined

from ..options.stages import CovarianceOptions, RuleOptions, SampleOptions, WeightsOptions
from ..reports.fit.citation import FUNCTION_SENTENCE, model_sentences, rule_sentence


def _literate_workflow() -> Any:
    """niworkflows' class where that is installed, since it visits only workflows of its own."""
    if not importlib.util.find_spec("niworkflows"):
        return Workflow
    import matplotlib

    backend = matplotlib.get_backend()
    from niworkflows.engine.workflows import LiterateWorkflow

    matplotlib.use(backend)  # That import chose Agg, in which a notebook would show no figure.
    return LiterateWorkflow


_Base: Any = _literate_workflow()


class DescribedWorkflow(_Base):
    """Its ``__desc__`` follows the nodes' inputs, unless the caller sets another text."""

    _own_desc: str | None = None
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
        rule = rule.updated(
            {"rule": rule.rule or ("areas" if method == "adaptive" else "relative")}
        )
        estimated = None in kernel.fixed.values()
        sentences = model_sentences(method, sample.model, sample.sampler, kernel.kernel, estimated)
        sentences.append(rule_sentence(rule))
        if "function" in self._inputs_of("inputnode") | self._inputs_of("prepare"):
            sentences.append(FUNCTION_SENTENCE)
        return " ".join(sentences) + "\n"

    @property
    def __desc__(self) -> str:
        """The methods, in Markdown."""
        return self._methods() if self._own_desc is None else self._own_desc

    @__desc__.setter
    def __desc__(self, text: str | None) -> None:
        self._own_desc = text

    def visit_desc(self) -> str:
        """The same, as niworkflows asks for it."""
        return self.__desc__ + (self.__postdesc__ or "")
