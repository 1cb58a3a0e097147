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
    """When a ``condition`` starts and how long it lasts, in seconds."""

    condition: str
    onset: float
    duration: float


@dataclass(frozen=True)
class RunTraces:
    """A run's checks, and what they were made from. Arrays (t,) are over its steady volumes.

    ``blocks`` is the contrast of its events. ``motion`` (t, 6) has the parameters, if known.
    ``coverage`` is as `coverage` gives it. The model rests on the ``used`` volumes, or on all.
    ``events`` has those of all conditions; earlier formats had none.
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

    ``series`` is the cleaned signal of its used volumes around ``points`` (n, 3), and ``task`` its
    regressors. ``failure`` is the code of any reason to leave the run out.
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
    """The signal (t,) in per cent around the ``peak`` of a cluster, and the model's."""

    peak: list[float]
    data: Array
    model: Array


@dataclass(frozen=True)
class RunSignal:
    """The ``points``, the ``series`` and the ``task`` of a `RunRecord`, in the common space."""

    points: Array
    series: Array
    task: Array


@dataclass(frozen=True)
class RunReport:
    """A run in the common space. Any area's time course follows from its ``signal``.

    Earlier formats have only the ``courses`` of the two strongest clusters.
    """

    traces: RunTraces
    courses: list[TimeCourse] = field(default_factory=list)
    unwarping: Unwarping | None = None
    signal: RunSignal | None = None


@dataclass(frozen=True)
class Registration:
    """Why a registration cannot be trusted, if so, and the runs' ``likeness`` to the anatomy.

    With a fault, ``rejected`` (4, 4) is the motion from the maps to the anatomy that was found.
    ``unplaced`` names runs if the fault is theirs alone, and so goes if they are left out.
    """

    fault: str
    likeness: float | None
    rejected: list[list[float]] | None = None
    unplaced: list[str] | None = None
