"""Regenerate the tables and figures of docs/validation.md, and check the claims made there."""

import csv
import os
import re
import shutil
import sys
import tempfile
from pathlib import Path

from dualres_bids.cli.studies import run_study

from .patient import Patient

DOCS = Path(__file__).parents[2] / "docs"


def replace_table(name, text):
    page = DOCS / "validation.md"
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


def main():
    if not os.environ.get("DUALRES_TEST_DATA"):
        sys.exit("Set DUALRES_TEST_DATA to the folder that holds patient01.")
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        patient = Patient(Path(os.environ["DUALRES_TEST_DATA"]).resolve(), folder)
        replace_table("patient", patient.comparison())
        replace_table("radius", patient.radius())
        table, figure = patient.dropout()
        replace_table("dropout", table)
        (DOCS / "images" / "dropout.png").write_bytes(figure)
        replace_table("held-out", patient.held_out())
        for study in ("covariance", "calibration", "2d"):
            replace_table(study, run_study(study, folder))
            shutil.copyfile(folder / f"{study}.png", DOCS / "images" / f"{study}.png")
        return "\n".join(broken_claims(folder)) or 0


if __name__ == "__main__":
    sys.exit(main())
