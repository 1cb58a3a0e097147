"""The quality of a fit's runs, and the registration of raw ones."""

from dataclasses import dataclass, field

from ..geometry.grids import Array, Volume
from ..notices import Code
from ..preprocess.lateness import Delays
from ..preprocess.quality import RunQuality
from ..preprocess.shapes import Shapes
from .distortion import Unwarping


@dataclass(frozen=True)
class Event:
    """An event of a ``condition``, with its ``onset`` and ``duration`` in seconds."""

    condition: str
    onset: float
    duration: float


@dataclass(frozen=True)
class RunTraces:
    """A run's ``quality`` checks, and what the report plots of them over its t steady volumes.

    - ``times`` (t,) is in seconds.
    - ``blocks`` (t,) is the boxcar of the events, weighted by the contrast.
    - ``motion`` (t, 6) has the motion parameters, if they are known.
    - ``coverage`` has the brain as its mask, and the value 1 where the run has no signal.
    - ``used`` (t,) marks the volumes that the model rests on. ``None`` means all.
    - ``events`` has those of all conditions. Earlier formats have none.
    """

    quality: RunQuality
    times: Array
    blocks: Array
    motion: Array | None
    coverage: Volume
    used: Array | None = None
    events: list[Event] = field(default_factory=list)


@dataclass(frozen=True)
class RunRecord:
    """What the first-level model knows of a run, in its file's millimetres.

    - ``traces`` has its checks.
    - ``series`` is the cleaned signal of the used volumes in a cube around each of ``points`` (n,
      3), in half precision.
    - ``task`` has the task's columns of the design matrix, with a row for each used volume.
    - ``failure`` is the code of any reason to leave the run out.
    - ``delays`` and ``shapes`` have the fits of a late and of a transient response.
    """

    traces: RunTraces
    points: Array
    series: Array
    task: Array
    failure: Code | None = None
    delays: Delays | None = None
    shapes: Shapes | None = None


@dataclass(frozen=True)
class TimeCourse:
    """The signal ``data`` (t,) and the fitted ``model`` (t,) in per cent, at a cluster's peak.

    ``peak`` (3,) is in mm.
    """

    peak: list[float]
    data: Array
    model: Array


@dataclass(frozen=True)
class RunSignal:
    """What time courses are made from, as in `RunRecord` but in the common space.

    ``series`` is the cleaned signal around ``points`` (n, 3) in mm, and ``task`` its regressors.
    """

    points: Array
    series: Array
    task: Array


@dataclass(frozen=True)
class RunReport:
    """A run's ``traces`` and its ``unwarping``, in the common space.

    Any area's time course follows from its ``signal``. Earlier formats have only the ``courses`` of
    the two strongest clusters instead.
    """

    traces: RunTraces
    courses: list[TimeCourse] = field(default_factory=list)
    unwarping: Unwarping | None = None
    signal: RunSignal | None = None


@dataclass(frozen=True)
class Registration:
    """The verdict on the registration of raw runs to the anatomy.

    - ``fault`` says why it cannot be trusted, and is empty if it can.
    - ``likeness`` says how well the runs match the anatomy.
    - ``rejected`` (4, 4) is the motion from the maps to the anatomy that was found, if it has a
      fault.
    - ``unplaced`` names the runs at fault, if leaving them out would end the fault.
    """

    fault: str
    likeness: float | None
    rejected: list[list[float]] | None = None
    unplaced: list[str] | None = None
