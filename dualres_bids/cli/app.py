"""The ``dualres-bids`` command."""

import sys
from collections.abc import Sequence

from .runner import importing, run


def main(argv: Sequence[str] | None = None) -> int:
    """Run the BIDS-App, and return its exit code."""

    def work() -> int:
        with importing():
            from .analysis_levels import run_app  # Only now, since it imports NumPy.

        return run_app(sys.argv[1:] if argv is None else argv)

    return run("dualres-bids", work)
