"""The options of a fit, with their defaults, checked before any work starts."""

from dataclasses import dataclass, fields
from typing import Any

from ..errors import ParameterError
from ..images.headers import XFORMS
from ..model.covariance.kernels import POWERED_EXPONENTIAL, Kernel
from ..model.decision import loss_threshold
from ..model.paper import MODELS, SAMPLERS
from ..model.samplers.chains import Settings


@dataclass(frozen=True)
class Options(Settings):
    """The model options of the command line, under the same names."""

    model: str = "dual"
    covariance: tuple[float, float, float] | None = None
    kernel: str = POWERED_EXPONENTIAL
    exponent: float | str | None = None
    neighborhood: float | str | None = None
    sampler: str = "pathwise"
    samples: bool = False
    k1: float = 7.0
    k2: float = 1.0
    t: float = 1.0
    discoveries: int | None = None
    xform: str = "auto"
    align: bool = False
    fill_holes: bool = True

    def __post_init__(self) -> None:
        for name, choices in {"model": MODELS, "sampler": SAMPLERS, "xform": XFORMS}.items():
            if (value := getattr(self, name)) not in choices:
                raise ParameterError(f"--{name} is {value!r}; choose one of {', '.join(choices)}.")
        if self.covariance is not None and len(self.covariance) != 3:
            raise ParameterError("--covariance takes three numbers: variance, bandwidth, exponent.")
        if isinstance(self.exponent, str) and self.exponent != "free":
            raise ParameterError(f"--exponent is {self.exponent!r}; give a number, or free.")
        if self.covariance and self.exponent not in (None, self.covariance[2]):
            raise ParameterError("--covariance already fixes the exponent; omit --exponent.")
        given = [1.0 if value is None else value for value in self.theta.values()]
        Kernel(given[0], given[1], given[2], self.kernel)
        radius = self.neighborhood
        if radius not in (None, "fwhm") and (isinstance(radius, str) or not (radius or 0) > 0):
            raise ParameterError(f"--neighborhood is {radius}; give a radius in mm, or fwhm.")
        if self.discoveries is not None and self.discoveries < 1:
            raise ParameterError(f"--discoveries is {self.discoveries}; give 1 or more.")
        self.check(self.sampler)
        loss_threshold(self.k1, self.k2, self.t)

    def pick(self, *names: str) -> dict[str, Any]:
        """Some of the options, as keyword arguments."""
        return {name: getattr(self, name) for name in names}

    @property
    def theta(self) -> dict[str, Any]:
        """The kernel's parameters, with ``None`` for those to estimate."""
        wanted = 1.0 if self.exponent is None else self.exponent
        exponent = None if wanted == "free" else float(wanted)
        values = self.covariance or (None, None, exponent)
        return dict(zip(("variance", "bandwidth", "exponent"), values, strict=True))

    @property
    def settings(self) -> Settings:
        """The sampler's share of the options."""
        return Settings(**self.pick(*(field.name for field in fields(Settings))))
