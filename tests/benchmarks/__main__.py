"""Speed, memory and accuracy on real data, as ratios within one run. Prints Markdown."""

import argparse
import os
import tempfile
from pathlib import Path

from threadpoolctl import threadpool_limits

from .adaptive import Adaptive
from .distortion import Distortion
from .exam import Exam
from .names import Names
from .nodes import Nodes
from .paper import Paper
from .raw import Raw
from .review import Review

PARTS = Adaptive, Paper, Raw, Distortion, Names, Exam, Review, Nodes
METHODS = {each.method: each for each in PARTS}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--peer", type=Path, help="dualgpmf, with estimate_rbf beside it")
    parser.add_argument("method", nargs="?", choices=METHODS, help="default: all")
    args = parser.parse_args()
    if not os.environ.get("DUALRES_TEST_DATA"):
        parser.error("set DUALRES_TEST_DATA to the folder that holds patient01")
    if args.method in (None, "exam", "review") and not os.environ.get("DUALRES_MORE_DATA"):
        parser.error("set DUALRES_MORE_DATA to the folder that holds rtfmri_demo")
    patient = Path(os.environ["DUALRES_TEST_DATA"], "patient01").resolve()
    images = [patient / f"patient01_{kind}res_zstat.nii.gz" for kind in ("high", "std")]
    rows = []
    for method in [args.method] if args.method else METHODS:
        with tempfile.TemporaryDirectory() as folder, threadpool_limits(1):
            benchmark = METHODS[method](images, Path(folder), args.peer)
            benchmark.measure()
            benchmark.report()
        rows += benchmark.rows
    return int(any(row[-1] == "NO" for row in rows))


raise SystemExit(main())
