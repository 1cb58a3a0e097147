"""What both commands do around their work: the environment, errors and exit codes."""

import argparse
import atexit
import gc
import io
import os
import re
import signal
import sys
import tempfile
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NoReturn

from ..errors import DualresError, OutputError, ParameterError, ResourceError

#: The arguments that name where a command writes its results.
_OUTPUTS = ("output", "output_dir", "folder")
#: What the libraries read from the environment, so that a host's own settings cannot get in.
_LIBRARY_SETTINGS = {
    **dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1"),
    "MPLBACKEND": "agg",
    **dict.fromkeys(("MATPLOTLIBRC", "NIPYPE_CONFIG_DIR"), os.devnull),
}
#: With Python's 700, an export collects thousands of times, and finds next to nothing.
_OBJECTS_BETWEEN_COLLECTIONS = 50_000
#: The starts of those that must be unset. ``RL_`` is ReportLab's.
_FOREIGN_SETTINGS = ("PYBIDS_CONFIG", "PYDICOM_", "PYFFTW_", "RL_")


class Parser(argparse.ArgumentParser):
    """A parser whose complaints are usage errors, with the BIDS-App exit code."""

    def __init__(self, **arguments: Any) -> None:
        # An abbreviation that works today would break when a later option shares its start.
        super().__init__(**arguments, allow_abbrev=False)
        # A point such as -42,24,4 is a value, and no option. Python 3.14 has this rule itself.
        self._negative_number_matcher = re.compile(r"-\.?\d")

    def parse_args(self, *arguments: Any, **keywords: Any) -> Any:
        """Also refuse an output that would vanish with the container."""
        from ..datasets.layout.container import require_lasting

        args = super().parse_args(*arguments, **keywords)
        for name in _OUTPUTS:
            if (output := getattr(args, name, None)) and not getattr(args, "dry_run", False):
                require_lasting(Path(output).absolute())
        return args

    def error(self, message: str) -> NoReturn:
        """Raise instead of exiting."""
        raise ParameterError(f"{message} (see `{self.prog} --help`).")


def _prepare_environment() -> None:
    """Set what libraries read when they are imported, so this must precede NumPy."""
    os.environ.update(_LIBRARY_SETTINGS)
    for name in [name for name in os.environ if name.startswith(_FOREIGN_SETTINGS)]:
        del os.environ[name]
    if isinstance(sys.stdout, io.TextIOWrapper):  # Any path can be printed, in any locale.
        sys.stdout.reconfigure(errors="backslashreplace")
    if os.environ.get("DUALRES_TEMPORARY_CACHES") or not os.access(
        os.path.expanduser("~"), os.W_OK
    ):
        caches = Path(tempfile.gettempdir(), f"dualres-cache-{os.getuid()}")
        os.environ["MPLCONFIGDIR"] = str(caches / "matplotlib")
        os.environ.setdefault("TEMPLATEFLOW_HOME", str(caches / "templateflow"))


@contextmanager
def importing() -> Iterator[None]:
    """Keep the garbage collector off the libraries' objects, now and at exit: it saves 0.2 s.

    nibabel would also load pydicom and its decoders, which only the export needs. Until the
    imports are done, it is told that there is none.
    """
    gc.disable()
    hidden = sys.modules.setdefault("pydicom", None) is None  # type: ignore[arg-type]
    try:
        yield
    finally:
        if hidden:
            del sys.modules["pydicom"]
        if not gc.get_freeze_count():
            gc.freeze()
        gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
        gc.enable()


def _terminate(number: int, _frame: object) -> NoReturn:
    raise SystemExit(128 + number)


def run(name: str, work: Callable[[], int]) -> int:
    """Do ``work``. What a user can put right ends in one line, not a traceback."""
    _prepare_environment()
    atexit.register(gc.freeze)  # The last collection would take 0.3 s, and free nothing of use.
    if threading.current_thread() is threading.main_thread():
        signal.signal(signal.SIGTERM, _terminate)  # So that temporary files are removed.
    try:
        return work()
    except DualresError as error:
        message = str(error)
        code = error.exit_code
    except MemoryError:
        message = "out of memory; allow more, or use fewer threads."
        code = ResourceError.exit_code
    except BrokenPipeError:
        return 141
    except OSError as error:
        message = f"{error}; check that path and the free space."
        code = OutputError.exit_code
    except KeyboardInterrupt:
        message = "interrupted."
        code = 130
    except ImportError as error:  # That is how a compiled library answers Ctrl-C as it loads.
        if not isinstance(error.__cause__, KeyboardInterrupt):
            raise
        message = "interrupted."
        code = 130
    print(f"{name}: error: {message}", file=sys.stderr)
    return code
