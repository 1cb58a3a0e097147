"""Regenerate the tables and figures of the manual's validation pages, and check the claims."""

import argparse
import csv
import os
import re
import shutil
import sys
import tempfile
from pathlib import Path

from threadpoolctl import threadpool_limits

from dualres_bids.cli.studies import run_study

from .cases import Library
from .distortion import Known
from .exams import Exams
from .guards import Guards
from .heads import Heads
from .marks import Marks
from .names import Names
from .nuisance import Nuisance
from .patient import Patient, both_rules, held_out
from .preprocessed import preprocessed
from .raw import Raw
from .registration import Registrations
from .sessions import Sessions
from .sides import sides
from .unseen import Unseen

DOCS = Path(__file__).parents[2] / "docs"


def replace_table(page, name, text):
    page = DOCS / f"{page}.md"
    pattern = rf"(<!-- {name} -->\n).*?(<!-- end -->)"
    content, found = re.subn(pattern, lambda m: m[1] + text + m[2], page.read_text(), flags=re.S)
    assert found == 1, name
    page.write_text(content)
    print(text, flush=True)


def broken_claims(folder):
    def rows(name):
        with (folder / f"{name}.tsv").open() as stream:
            return list(csv.DictReader(stream, delimiter="\t"))

    settings = {}
    for row in rows("2d"):
        settings.setdefault((row["kernel"], row["ratio"], row["SNR"]), {})[row["model"]] = row
    for setting, models in settings.items():
        if min(models, key=lambda name: float(models[name]["mse"])) != "Dual":
            yield f"Dual does not have the lowest MSE at {setting}"
    for model in ("Dual", "High"):
        row = settings["Exponential", "2", "0.1"][model]
        for key, allowed in (("mse", 0.04), ("false_negative", 3)):
            if abs(float(row[key]) - float(row[f"paper_{key}"])) > allowed:
                yield f"{model}'s {key} is more than {allowed} from the paper's"
    for row in rows("calibration")[:3]:
        if not 94 <= float(row["coverage"]) <= 96:
            yield f"coverage is {row['coverage']}% for {row['case']}"
        if any(p != "n/a" and float(p) < 0.05 / 8 for p in list(row.values())[4:]):
            yield f"ranks are not uniform for {row['case']}"


def real_runs(data, more, folder):
    library = Library(data, more, folder)
    guards, unseen = Guards(library), Unseen(library)
    for table in (guards.signal, guards.alignment, unseen.prediction, unseen.decision):
        replace_table("validation", table.__name__, table())
    for table in (unseen.intervals, unseen.labels, unseen.weak):
        replace_table("validation", table.__name__, table())
    replace_table("validation", "sides", sides(library))
    table, gain = held_out(data, folder)
    replace_table("validation", "held-out", table)
    short = ["Not met: 1.15 times the paper's R² on hidden blocks"] * (gain < 1.15)
    return guards.missed + unseen.missed + short


def the_marks(data, more, folder):
    marks = Marks(Library(data, more, folder))
    tables = marks.marks, marks.deactivation, marks.distance, marks.sharpness, marks.controls
    for table in (*tables, marks.bars_chosen):
        replace_table("marks", table.__name__, table())
    replace_table("marks", "rules", both_rules(data, folder))
    return marks.missed


def raw_runs(data, more, folder):
    library = Library(data, more, folder)
    raw, images = Raw(library), Registrations(library)
    for table in (
        raw.from_raw,
        images.registration,
        images.slabs,
        images.strangers,
        images.placement,
        images.copies,
    ):
        replace_table("validation", table.__name__, table())
    return raw.missed + images.missed


def real_exams(data, more, folder):
    library = Library(data, more, folder)
    runs = preprocessed(library)
    exams, sessions, nuisance = Exams(library, runs), Sessions(library), Nuisance(runs)
    tables = exams.timing, exams.searches, exams.late, exams.cuts, sessions.sessions
    for table in (*tables, nuisance.models, nuisance.repeatability):
        replace_table("exam-validation", table.__name__, table())
    return exams.missed + sessions.missed + nuisance.missed


def distortion(data, more, folder):
    library = Library(data, more, folder)
    heads = Heads(library)
    known = Known(library, heads)
    for table in (heads.real, heads.faults, known.smoothness, known.known, known.fusion):
        replace_table("distortion-validation", table.__name__, table())
    return heads.missed + known.missed


def the_names(data, more, folder):
    names = Names(Library(data, more, folder))
    tables = names.freesurfer, names.heads_matched, names.with_lesions, names.odd_images
    for table in (*tables, names.hands):
        replace_table("names-validation", table.__name__, table())
    return names.missed


def the_paper(data, folder):
    patient = Patient(data, folder)
    replace_table("reproduction", "patient", patient.comparison())
    replace_table("reproduction", "radius", patient.radius())
    table, figure = patient.dropout()
    replace_table("reproduction", "dropout", table)
    (DOCS / "images" / "dropout.png").write_bytes(figure)
    for study in ("covariance", "calibration", "2d"):
        replace_table("reproduction", study, run_study(study, folder))
        shutil.copyfile(folder / f"{study}.png", DOCS / "images" / f"{study}.png")
    return list(broken_claims(folder))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    studies = {"real": real_runs, "marks": the_marks, "raw": raw_runs, "exams": real_exams}
    studies |= {"distortion": distortion, "names": the_names}
    parser.add_argument("part", nargs="?", choices=(*studies, "paper"), help="default: all")
    parser.add_argument("--cache", type=Path, help="keep the runs, their maps and the fits here")
    args = parser.parse_args()

    def folder_of(variable):
        if not os.environ.get(variable):
            parser.error(f"set {variable}, as docs/architecture.md describes")
        return Path(os.environ[variable]).resolve()

    data, missed = folder_of("DUALRES_TEST_DATA"), []
    with tempfile.TemporaryDirectory() as name, threadpool_limits(1):
        for part, study in studies.items():
            if args.part in (None, part):
                missed += study(data, folder_of("DUALRES_MORE_DATA"), args.cache or Path(name))
        if args.part in (None, "paper"):
            missed += the_paper(data, Path(name))
    return "\n".join(missed) or 0


if __name__ == "__main__":
    sys.exit(main())
