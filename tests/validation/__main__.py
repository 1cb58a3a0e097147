"""Recompute the tables of the manual's validation pages. Fail if one differs or misses a target.

To add a part, write a function like those below and name it in PARTS. It gives each of its tables
to the manual, and returns the targets that were missed.
"""

import argparse
import csv
import os
import sys
import tempfile
from functools import partial
from pathlib import Path

from threadpoolctl import threadpool_limits

from dualres_bids.cli.studies import run_study

from .cases import Library
from .claims import Claims
from .distortion import Known
from .exams import Exams
from .functions import Functions
from .guards import Guards
from .heads import Heads
from .leads import leads
from .manual import Manual
from .marks import Marks
from .names import Names
from .nuisance import Nuisance
from .patient import Patient, both_rules, held_out
from .preprocessed import preprocessed
from .raw import Raw
from .registration import Registrations
from .sessions import Sessions
from .sides import sides
from .tumours import Tumours
from .unseen import Unseen

EVIDENCE = Path(__file__).parents[2] / "docs/evidence"


def real_runs(library, manual):
    guards = Guards(library)
    unseen = Unseen(library)
    missed = []

    def hidden_blocks():
        table, gain = held_out(library.data, library.cache)
        if gain < 1.15:
            missed.append("Not met: 1.15 times the paper's R² on hidden blocks")
        return table

    manual.tables("maps", guards.signal, guards.alignment, unseen.prediction, unseen.decision)
    manual.tables("maps", unseen.intervals, unseen.labels, unseen.weak)
    manual.table("maps", "sides", partial(sides, library))
    manual.table("maps", "held-out", hidden_blocks)
    return guards.missed + unseen.missed + missed


def the_marks(library, manual):
    marks = Marks(library)
    manual.tables("marks", marks.marks, marks.deactivation, marks.distance, marks.sharpness)
    manual.tables("marks", marks.controls, marks.thresholds_chosen, marks.centres, marks.peers)
    manual.table("marks", "rules", partial(both_rules, library.data, library.cache))
    return marks.missed


def raw_runs(library, manual):
    raw = Raw(library)
    images = Registrations(library)
    manual.tables("maps", raw.from_raw, images.registration, images.slabs, images.strangers)
    manual.tables("maps", images.placement, images.copies)
    return raw.missed + images.missed


def real_exams(library, manual):
    runs = preprocessed(library)
    exams = Exams(library, runs)
    sessions = Sessions(library)
    nuisance = Nuisance(runs)
    manual.tables("exams", exams.timing, exams.searches, exams.late, exams.cuts)
    manual.tables("exams", sessions.sessions, nuisance.models, nuisance.repeatability)
    return exams.missed + sessions.missed + nuisance.missed


def the_functions(library, manual):
    runs = preprocessed(library)
    functions = Functions(library, runs)
    claims = Claims(library, runs)
    page = "functions"
    manual.tables(page, functions.noise, functions.weakened, functions.absent, functions.dead_runs)
    manual.tables(page, functions.language, functions.marks_with_function)
    manual.tables(page, claims.shape_models, claims.planted_shapes, claims.inactive)
    manual.tables(page, claims.both_hands, claims.sound_runs)
    return functions.missed + claims.missed


def distortion(library, manual):
    heads = Heads(library)
    known = Known(library, heads)
    manual.tables("distortion", heads.real, heads.faults)
    manual.tables("distortion", known.smoothness, known.known, known.fusion)
    return heads.missed + known.missed


def the_names(library, manual):
    names = Names(library)
    manual.tables("names", names.freesurfer, names.heads_matched, names.with_lesions)
    manual.tables("names", names.odd_images, names.hands)
    return names.missed


def real_tumours(library, manual):
    tumours = Tumours(library)
    manual.tables("names", tumours.gliomas, tumours.other_images, tumours.with_skull)
    return tumours.missed


def the_paper(library, manual):
    missed = []

    def dropout():
        table, figure = patient.dropout()
        manual.picture("dropout", figure)
        return table

    def simulation(study):
        table = run_study(study, folder)
        manual.picture(study, (folder / f"{study}.png").read_bytes())
        missed.extend(broken_claims(study, folder))
        return table

    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        patient = Patient(library.data, folder)
        manual.table("reproduction", "patient", patient.comparison)
        manual.tables("reproduction", patient.radius, dropout, leads)
        for study in ("covariance", "calibration", "2d"):
            manual.table("reproduction", study, partial(simulation, study))
    return missed


def broken_claims(study, folder):
    with (folder / f"{study}.tsv").open() as stream:
        rows = list(csv.DictReader(stream, delimiter="\t"))
    if study == "2d":
        yield from _claims_of_the_plane(rows)
    if study == "calibration":
        yield from _claims_of_calibration(rows)


def _claims_of_the_plane(rows):
    settings = {}
    for row in rows:
        settings.setdefault((row["kernel"], row["ratio"], row["SNR"]), {})[row["model"]] = row
    for setting, models in settings.items():
        if min(models, key=lambda name: float(models[name]["mse"])) != "Dual":
            yield f"Dual does not have the lowest MSE at {setting}"
    for model in ("Dual", "High"):
        row = settings["Exponential", "2", "0.1"][model]
        for key, allowed in (("mse", 0.04), ("false_negative", 3)):
            if abs(float(row[key]) - float(row[f"paper_{key}"])) > allowed:
                yield f"{model}'s {key} is more than {allowed} from the paper's"


def _claims_of_calibration(rows):
    for row in rows[:3]:
        if not 94 <= float(row["coverage"]) <= 96:
            yield f"coverage is {row['coverage']}% for {row['case']}"
        if any(p != "n/a" and float(p) < 0.05 / 8 for p in list(row.values())[4:]):
            yield f"ranks are not uniform for {row['case']}"


PARTS = {
    "real": real_runs,
    "marks": the_marks,
    "raw": raw_runs,
    "exams": real_exams,
    "functions": the_functions,
    "distortion": distortion,
    "names": the_names,
    "tumours": real_tumours,
    "paper": the_paper,
}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("part", nargs="?", choices=PARTS, help="default: all")
    parser.add_argument("--table", help="only this table of the part, by its name in the page")
    parser.add_argument("--renew", action="store_true", help="write the tables into the manual")
    parser.add_argument(
        "--cache",
        type=Path,
        help="keep the runs, their maps and the fits here. Empty it when their code changes",
    )
    args = parser.parse_args()
    if args.table and not args.part:
        parser.error("name the table's part too")

    def folder_of(variable):
        if not os.environ.get(variable):
            parser.error(f"set {variable}, as docs/evidence/data.md describes")
        return Path(os.environ[variable]).resolve()

    data = folder_of("DUALRES_TEST_DATA")
    more = None if args.part == "paper" else folder_of("DUALRES_MORE_DATA")
    manual = Manual(EVIDENCE, args.renew, args.table)
    missed = []
    with tempfile.TemporaryDirectory() as name, threadpool_limits(1):
        for part in [args.part] if args.part else PARTS:
            missed += PARTS[part](Library(data, more, args.cache or Path(name)), manual)
    if not manual.computed:
        parser.error(f"the part {args.part} has no table {args.table}")
    return "\n".join(manual.failures + missed) or 0


if __name__ == "__main__":
    sys.exit(main())
