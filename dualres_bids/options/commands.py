"""The stages' options, gathered as the workflow and the commands take them."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Self

from ..errors import ParameterError
from .spec import option
from .stages import (
    CovarianceOptions,
    FindingsOptions,
    KernelOptions,
    PlaceOptions,
    PrepareOptions,
    RuleOptions,
    SampleOptions,
    WeightsOptions,
)


@dataclass(frozen=True)
class FusionOptions(RuleOptions, SampleOptions, WeightsOptions, KernelOptions, PrepareOptions):
    """From the images to the decision: the options of `init_dualres_wf`."""

    covariance: tuple[float, float, float] | None = option(
        None,
        "fix the kernel's variance, bandwidth and exponent",
        unset="from the standard image",
        metavar=("TAU2", "PSI", "NU"),
        aliases=("--theta",),
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.covariance is not None and len(self.covariance) != 3:
            raise ParameterError("--covariance takes three numbers: variance, bandwidth, exponent.")
        if self.covariance and self.exponent not in (None, self.covariance[2]):
            raise ParameterError("--covariance already fixes the exponent; omit --exponent.")
        used = [flag for flag, given in self.paper_flags().items() if given]
        if used and self.method == "adaptive":
            raise ParameterError(
                f"{used[0]} belongs to the paper's model; omit it, or omit --method adaptive."
            )
        CovarianceOptions.of(self.for_stages())  # This checks the kernel's parameters.

    @classmethod
    def of(cls, values: Mapping[str, object]) -> Self:
        """Take this class's options from ``values``, and settle the method.

        Naming any kernel, even the default one, selects the paper's method.
        """
        options = super().of(values)
        kernel_is_named = values.get("kernel") is not None
        return replace(
            options, method=options.method_or("paper" if kernel_is_named else "adaptive")
        )

    def paper_flags(self) -> dict[str, bool]:
        """Add ``--covariance`` to the flags that select the paper's model."""
        return {"--covariance": self.covariance is not None} | super().paper_flags()

    def for_stages(self) -> dict[str, object]:
        """The options by name. The covariance stage takes the three parameters one by one."""
        names = "variance", "bandwidth", "exponent"
        fixed: dict[str, object] = dict(zip(names, self.covariance or (), strict=False))
        if fixed and fixed["exponent"] is None:  # A None among the three is estimated.
            fixed["exponent"] = "free"
        return vars(self) | fixed | {"method": self.method_or("adaptive")}


@dataclass(frozen=True)
class ConclusionOptions(FindingsOptions, PlaceOptions, RuleOptions):
    """From a stored fit to the report: the options of ``dualres threshold``."""

    names: bool = option(
        True, "label the anatomical image, for the names of gyri and for surface views"
    )
    report: bool = option(True, "write the HTML report")


@dataclass(frozen=True)
class FitOptions(ConclusionOptions, FusionOptions):
    """The options that ``dualres fit`` and the BIDS-App share."""

    compare: bool = option(False, "also score the models on held-out blocks of the fine image")
