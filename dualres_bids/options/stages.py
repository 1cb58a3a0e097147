"""The options of each stage. A field here is a flag, a Nipype input and a row of the manual."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from ..errors import ParameterError
from .spec import Options, option

Xform = Literal["auto", "sform", "qform"]
Family = Literal["powered-exponential", "rational-quadratic"]
Method = Literal["adaptive", "paper"]
Model = Literal["dual", "high", "std", "naive"]
Rule = Literal["areas", "relative"]
Handedness = Literal["left", "right", "ambidextrous"]
SamplerName = Literal["pathwise", "hmc"]
Hrf = Literal[
    "spm", "spm + derivative", "spm + derivative + dispersion", "glover", "glover + derivative"
]

# Each of these stands in for an option that is left unset.
#: The kernel's exponent.
EXPONENT = 1.0
#: The kriging radius, in multiples of the longest fine voxel edge.
RADIUS_EDGES = 3
#: The chains of the pathwise sampler.
PATHWISE_CHAINS = 8
#: The chains of HMC.
HMC_CHAINS = 4
#: The iterations that HMC drops from each chain.
HMC_BURNIN = 60
#: The draws that HMC keeps of each chain.
HMC_NSAVE = 350
#: The high pass of a bare `FitFirstLevel` in Hz, whose released default must stay.
NODE_HIGH_PASS = 0.011


def check_kernel(family: str, **parameters: float | None) -> None:
    """Refuse a ``variance``, ``bandwidth`` or ``exponent`` that gives no covariance."""
    for name, value in parameters.items():
        if value is not None and not 1e-12 <= value <= 1e12:
            raise ParameterError(
                f"The kernel's {name} is {value:g}; give a positive number "
                "(between 1e-12 and 1e12)."
            )
    exponent = parameters.get("exponent") or 0
    if family == "powered-exponential" and exponent > 2:
        raise ParameterError(
            f"The kernel's exponent is {exponent:g}; a powered exponential is a covariance only "
            "for exponents above 0 and up to 2."
        )


@dataclass(frozen=True)
class HeaderOptions(Options):
    """How images are read."""

    xform: Xform = option(
        "auto",
        "header geometry; auto takes the sform unless it is absent or contradicts the voxel sizes",
    )


@dataclass(frozen=True)
class RawOptions(Options):
    """The preprocessing of raw runs."""

    correct_distortion: bool = option(True, "correct raw runs for distortion by their field maps")


@dataclass(frozen=True)
class FirstLevelOptions(Options):
    """The model of one BOLD run."""

    hrf: Hrf = option("spm + derivative", "haemodynamic response")
    high_pass: float = option(
        0.008,
        f"cut-off of the cosine high pass; the default, which for a bare Nipype node is "
        f"{NODE_HIGH_PASS}, is lowered for a slow design",
        metavar="HZ",
        least=0,
    )
    confounds: Sequence[str] | None = option(
        None,
        "confound columns, with * as a wildcard, or none",
        unset="the head's real motion, and outlying volumes",
        metavar="COLUMN",
    )
    noise_model: Literal["ar1", "ols"] = option("ar1", "temporal noise")
    condition_column: str | None = option(
        None, "the events' column of conditions", unset="trial_type", metavar="NAME"
    )
    #: Keeps even the default cut-off. Any other is always kept.
    fixed_high_pass: bool = False
    shift_events: Sequence[str] | None = option(
        None,
        "add seconds to the onsets of all runs, or of those with the entities RUN, as in run-2=8",
        metavar="[RUN=]SECONDS",
    )
    fit_delay: bool = option(True, "fit the response's delay and shape, in a run and in its tissue")
    keep_failed: bool = option(False, "keep the runs, and the parts of runs, that failed")


@dataclass(frozen=True)
class PlacementOptions(Options):
    """Whether the maps must be shown to lie on the anatomy."""

    check_placement: bool = option(True, "check that the runs lie on the anatomical image's brain")


@dataclass(frozen=True)
class PrepareOptions(PlacementOptions, HeaderOptions):
    """How the maps are brought together."""

    align: bool = option(False, "register the runs rigidly by their reference images")
    fill_holes: bool = option(True, "predict across enclosed holes in the fine image")
    transform_format: Literal["auto", "flirt", "world", "world-forward"] = option(
        "auto",
        "what a bare 4 x 4 matrix is; world maps the reference's RAS mm to the run's, "
        "world-forward the reverse, and auto takes FLIRT's unless only another suits the anatomy",
    )


@dataclass(frozen=True)
class MethodOptions(Options):
    """Which model is fitted. An option that only the paper's model has selects that one."""

    method: Method | None = option(
        None,
        "the model of real noise, or the paper's",
        unset="paper with any option of that model, else adaptive; a bare Nipype node follows "
        "the one before it, and the first takes paper",
    )

    def paper_flags(self) -> dict[str, bool]:
        """Each flag that only the paper's model has, and whether it is in use."""
        return {}

    def method_or(self, default: Method) -> Method:
        """The method that these options ask for, or else ``default``."""
        if any(self.paper_flags().values()):
            return "paper"
        return self.method or default


@dataclass(frozen=True)
class KernelOptions(MethodOptions):
    """The form of the kernel."""

    kernel: Family = option("powered-exponential", "covariance function")
    exponent: float | Literal["free"] | None = option(
        None, "fix the kernel's exponent, or estimate it", unset=f"{EXPONENT:g}", metavar="NUMBER"
    )

    def paper_flags(self) -> dict[str, bool]:
        """Add ``--kernel`` and ``--exponent`` to the flags that select the paper's model."""
        return super().paper_flags() | {
            "--kernel": self.kernel != KernelOptions.kernel,
            "--exponent": self.exponent is not None,
        }


@dataclass(frozen=True)
class CovarianceOptions(KernelOptions):
    """The kernel's form, and which of its parameters are fixed."""

    variance: float | None = option(
        None, "fix the kernel's variance", unset="estimated", metavar="TAU2"
    )
    bandwidth: float | None = option(
        None, "fix the kernel's bandwidth", unset="estimated", metavar="PSI"
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        check_kernel(self.kernel, **self.fixed)

    def paper_flags(self) -> dict[str, bool]:
        """Add a fixed variance or bandwidth to what selects the paper's model."""
        return super().paper_flags() | {"--covariance": bool(self.variance or self.bandwidth)}

    @property
    def fixed(self) -> dict[str, float | None]:
        """The kernel's parameters, with ``None`` for those to estimate."""
        exponent = EXPONENT if self.exponent is None else self.exponent
        return {
            "variance": self.variance,
            "bandwidth": self.bandwidth,
            "exponent": None if exponent == "free" else float(exponent),
        }


@dataclass(frozen=True)
class WeightsOptions(MethodOptions):
    """The kriging weights, which predict each coarse voxel from the fine ones around it."""

    neighborhood: float | Literal["fwhm"] | None = option(
        None,
        "kriging radius",
        unset=f"{RADIUS_EDGES} times the longest fine voxel edge",
        metavar="MM",
        above=0,
    )

    def paper_flags(self) -> dict[str, bool]:
        """Add ``--neighborhood`` to the flags that select the paper's model."""
        return super().paper_flags() | {"--neighborhood": self.neighborhood is not None}


@dataclass(frozen=True)
class ChainOptions(Options):
    """How long a sampler runs, and on which prior of the noise."""

    seed: int = option(
        0,
        "random seed; it gives the same maps on any number of threads",
        aliases=("--random-seed",),
        least=0,
    )
    nsave: int | None = option(
        None,
        "draws to keep",
        unset=f"enough for a small Monte Carlo error; for hmc {HMC_NSAVE} of each chain",
        least=2,
    )
    chains: int | None = option(
        None, "chains", unset=f"{PATHWISE_CHAINS}; for hmc {HMC_CHAINS}", least=1
    )
    burnin: int | None = option(
        None, "iterations to drop from each chain", unset=f"0; for hmc {HMC_BURNIN}", least=0
    )
    thin: int = option(1, "keep every Nth draw", least=1)
    leapfrog: int | None = option(None, "hmc steps in an iteration", unset="tuned", least=1)
    mhtarget: float = option(0.65, "hmc acceptance target", metavar="RATE", above=0, below=1)
    noise_order: bool = option(True, "hold the fine image to be noisier than coarser ones")


@dataclass(frozen=True)
class SampleOptions(ChainOptions, MethodOptions):
    """Which posterior is sampled, and how."""

    model: Model = option("dual", "fuse the images, or fit one of the paper's comparison models")
    sampler: SamplerName = option("pathwise", "exact draws, or the paper's hmc")
    samples: bool = option(False, "keep every draw on disk, as text")

    def __post_init__(self) -> None:
        super().__post_init__()
        # Split R-hat needs two draws in each half of a chain.
        if self.sampler == "hmc" and (self.nsave or HMC_NSAVE) < 4:
            raise ParameterError(f"--nsave is {self.nsave}; for hmc give 4 or more.")

    def paper_flags(self) -> dict[str, bool]:
        """Add the flags of this class that select the paper's model."""
        return super().paper_flags() | {
            "--no-noise-order": not self.noise_order,
            "--sampler hmc": self.sampler == "hmc",
            f"--model {self.model}": self.model in ("std", "naive"),
        }


@dataclass(frozen=True)
class RuleOptions(Options):
    """The decision rule."""

    rule: Rule | None = option(
        None,
        "mark the areas that stand out, or by the paper's rule all that is strong relative to the "
        "strongest voxel",
        unset="areas for the adaptive method; relative for the paper's, and for a Nipype node "
        "that is given only the activation map",
    )
    k1: float = option(7.0, "penalty of a missed voxel; higher marks more", least=0)
    k2: float = option(1.0, "penalty of a false discovery", least=0)
    t: float = option(1.0, "penalty of any discovery", least=0)
    discoveries: int | None = option(None, "mark exactly this many voxels instead", least=1)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.t >= 1 + self.k1:
            raise ParameterError(
                f"With k1 = {self.k1:g} and t = {self.t:g} the threshold is 1 or more, so nothing "
                "could be marked; keep t below k1 + 1."
            )


@dataclass(frozen=True)
class PlaceOptions(Options):
    """What the user knows of the patient's anatomy. The word none removes what a fit had."""

    lesion_mask: Path | Literal["none"] | None = option(
        None, "the lesion, in the anatomy's space", metavar="MASK"
    )
    laterality_mask: Path | Literal["none"] | None = option(
        None, "region of the laterality index, on both sides", unset="whole brain", metavar="MASK"
    )
    parcellation: Path | Literal["none"] | None = option(
        None,
        "label image for names and for laterality by region, in the anatomy's space",
        unset="fMRIPrep's aparcaseg, or an atlas",
        metavar="LABELS",
    )
    midline: float | Literal["none"] | None = option(
        None, "x of the midline in mm", unset="estimated", metavar="X"
    )


@dataclass(frozen=True)
class FindingsOptions(Options):
    """The clinical tables and labels."""

    effect: float = option(
        1.5, "smallest effect of interest, for probabilities and labels", metavar="Z", above=0
    )
    lesion_margin: float = option(10.0, "what counts as near the lesion", metavar="MM", least=0)
    handedness: Handedness | None = option(
        None,
        "the patient's, to stand beside the side of language",
        unset="as in participants.tsv",
    )


@dataclass(frozen=True)
class ResourceOptions(Options):
    """What a fit may use. These change no result."""

    threads: int | None = option(None, "threads to use at most", unset="every usable core", least=1)
    mem_gb: float | None = option(
        None,
        "memory to use at most; larger work is refused",
        unset="all",
        metavar="GB",
        aliases=("--mem_gb",),
        above=0,
    )
