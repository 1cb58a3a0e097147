"""What ``dualres`` and ``dualres-bids`` share: the environment, errors and exit codes."""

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
_OUTPUT_ARGUMENTS = ("output", "output_dir", "folder")
#: What the libraries read from the environment, so that a host's own settings cannot get in.
_LIBRARY_SETTINGS = {
    **dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1"),
    "MPLBACKEND": "agg",
    **dict.fromkeys(("MATPLOTLIBRC", "NIPYPE_CONFIG_DIR"), os.devnull),
}
#: The garbage collector's threshold. With Python's 700, an export collects thousands of times, and
#: finds next to nothing.
_OBJECTS_BETWEEN_COLLECTIONS = 50_000
#: Environment variables that start with these are unset. ``RL_`` is ReportLab's.
_UNSET_PREFIXES = ("PYBIDS_CONFIG", "PYDICOM_", "PYFFTW_", "RL_")

#: As in a shell, the exit code after a signal is this plus the signal's number.
_SIGNAL_EXIT_BASE = 128
#: The exit code after Ctrl-C, which is SIGINT.
_INTERRUPTED_EXIT_CODE = 130
#: The exit code after the reader of our output has gone, which is SIGPIPE.
_BROKEN_PIPE_EXIT_CODE = 141


class Parser(argparse.ArgumentParser):
    """A parser whose complaints are usage errors, with the BIDS-App exit code."""

    def __init__(self, **arguments: Any) -> None:
        # An abbreviation that works today would break when a later option shares its start.
        super().__init__(**arguments, allow_abbrev=False)
        # A point such as -42,24,4 is a value, and no option. Python 3.14 has this rule itself.
        self._negative_number_matcher = re.compile(r"-\.?\d")

    def parse_args(self, *arguments: Any, **keywords: Any) -> Any:
        """Parse the arguments, and refuse an output that would vanish with the container."""
        from ..datasets.layout.container import require_lasting

        args = super().parse_args(*arguments, **keywords)
        if getattr(args, "dry_run", False):
            return args
        for name in _OUTPUT_ARGUMENTS:
            if output := getattr(args, name, None):
                require_lasting(Path(output).absolute())
        return args

    def error(self, message: str) -> NoReturn:
        """Raise instead of exiting."""
        raise ParameterError(f"{message} (see `{self.prog} --help`).")


def _prepare_environment() -> None:
    """Set what libraries read when they are imported, so this must precede NumPy."""
    os.environ.update(_LIBRARY_SETTINGS)
    for name in [name for name in os.environ if name.startswith(_UNSET_PREFIXES)]:
        del os.environ[name]
    if isinstance(sys.stdout, io.TextIOWrapper):  # Any path can be printed, in any locale.
        sys.stdout.reconfigure(errors="backslashreplace")
    is_home_writable = os.access(os.path.expanduser("~"), os.W_OK)
    if os.environ.get("DUALRES_TEMPORARY_CACHES") or not is_home_writable:
        caches = Path(tempfile.gettempdir(), f"dualres-cache-{os.getuid()}")
        os.environ["MPLCONFIGDIR"] = str(caches / "matplotlib")
        os.environ.setdefault("TEMPLATEFLOW_HOME", str(caches / "templateflow"))


@contextmanager
def importing() -> Iterator[None]:
    """Keep the garbage collector off the libraries' objects, now and at exit: it saves 0.2 s.

    nibabel would also load pydicom and its decoders, which only the export needs. So pydicom is
    hidden from nibabel until the imports are done.
    """
    gc.disable()
    hides_pydicom = sys.modules.setdefault("pydicom", None) is None  # type: ignore[arg-type]
    try:
        yield
    finally:
        if hides_pydicom:
            del sys.modules["pydicom"]
        if not gc.get_freeze_count():
            gc.freeze()
        gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
        gc.enable()


def _terminate(number: int, _frame: object) -> NoReturn:
    raise SystemExit(_SIGNAL_EXIT_BASE + number)


def run(name: str, work: Callable[[], int]) -> int:
    """Do the ``work`` of the command ``name``, and return its exit code.

    An error that a user can put right is printed as one line, without a traceback.
    """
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
        return _BROKEN_PIPE_EXIT_CODE
    except OSError as error:
        message = f"{error}; check that path and the free space."
        code = OutputError.exit_code
    except KeyboardInterrupt:
        message = "interrupted."
        code = _INTERRUPTED_EXIT_CODE
    except ImportError as error:  # That is how a compiled library answers Ctrl-C as it loads.
        if not isinstance(error.__cause__, KeyboardInterrupt):
            raise
        message = "interrupted."
        code = _INTERRUPTED_EXIT_CODE
    print(f"{name}: error: {message}", file=sys.stderr)
    return code
