"""How `make validate` compares the manual's tables with the code's."""

import sys

import pytest

from tests.validation import __main__ as validate
from tests.validation.manual import Manual, differences

TABLE = """\
| visits | rule | Dice | within 5 mm |
| --- | --- | --- | --- |
| runs (11, 12) | practice | 0.79 | 12% |
|  | areas | 0.74 | 11% |
| hands | areas | 0.62 |  |

It is the lower one in 81% of these voxels.
"""
PAGE = f"# Marks\n\n<!-- dice -->\n{TABLE}<!-- end -->\n\n<!-- other -->\nKept.\n<!-- end -->\n"
WORSE = TABLE.replace("0.74", "0.70")


def cell(text):
    return f"| case | result |\n| --- | --- |\n| one | {text} |\n"


@pytest.mark.parametrize(
    ("stated", "found"),
    [
        ("0.74", "0.73"),
        ("0.29", "0.30"),
        ("9.9", "10.0"),
        ("0%", "1%"),
        ("99% of 126", "100% of 126"),
        ("-0.0", "0.1"),
        ("−38, −23, 61", "−39, −23, 60"),
        ("3149", "3155"),
        ("0.7030", "0.7044"),
        ("0.088 to 0.102 (+5.5 standard errors)", "0.089 to 0.101 (+5.4 standard errors)"),
    ],
)
def test_rounding_and_noise_pass(stated, found):
    assert not list(differences(cell(stated), cell(found)))


@pytest.mark.parametrize(
    ("stated", "found"),
    [
        ("0.74", "0.72"),
        ("0.74", "0.76"),
        ("96%", "94%"),
        ("3149", "3156"),
        ("0.7030", "0.7045"),
        ("0.13", "-0.13"),
        ("−38", "38"),
        ("0.17 to 0.90", "0.17 to 0.95"),
        ("0 voxels", "1 voxels"),
        ("33 of 35", "32 of 35"),
        ("98% of 126", "98% of 125"),
        ("from 0.1 mm", "from 0.05 mm"),
        ("XA30", "XA31"),
        ("repeats-11", "repeats-12"),
        ("0.355, rejected", "0.355, taken"),
        ("0.5", "nan"),
        ("0.5", ""),
        ("", "0.5"),
    ],
)
def test_another_figure_count_or_word_fails_with_both_values(stated, found):
    (message,) = differences(cell(stated), cell(found))
    was, now = message.split("and the code gives")
    assert stated in was
    assert found in now


@pytest.mark.parametrize(
    ("old", "new", "where"),
    [
        ("within 5 mm", "within 6 mm", "the header"),
        ("(11, 12)", "(11, 13)", "row 1"),
        ("81%", "85%", "the text"),
        ("|  | areas | 0.74 | 11% |\n", "", "row 2"),
        ("| hands", "| feet | areas | 0.50 | 20% |\n| hands", "row 3 (feet; areas)"),
    ],
)
def test_a_changed_lost_or_new_line_is_the_only_one_named(old, new, where):
    (message,) = differences(TABLE, TABLE.replace(old, new))
    assert message.startswith(where)


@pytest.fixture
def page(tmp_path):
    (tmp_path / "images").mkdir()
    (tmp_path / "marks.md").write_text(PAGE)
    return tmp_path / "marks.md"


@pytest.fixture
def run(page, monkeypatch):
    """The command's exit status, with one part that gives this table and misses these targets."""

    def run(table, *options, missed=()):
        def part(library, manual):
            manual.table("marks", "dice", lambda: table)
            manual.picture("dice", b"picture")
            return list(missed)

        monkeypatch.setattr(validate, "EVIDENCE", page.parent)
        monkeypatch.setattr(validate, "PARTS", {"marks": part})
        monkeypatch.setattr(sys, "argv", ["validate", *options])
        for variable in ("DUALRES_TEST_DATA", "DUALRES_MORE_DATA"):
            monkeypatch.setenv(variable, str(page.parent))
        return validate.main()

    return run


def test_the_command_names_a_changed_figure_and_writes_nothing(run, page):
    assert run(TABLE) == 0
    assert run(WORSE) == (
        "marks.md, table dice, row 2 (runs (11, 12); areas), Dice: "
        "the manual has 0.74, and the code gives 0.70"
    )
    assert page.read_text() == PAGE
    assert not list(page.parent.glob("images/*"))


def test_renewing_writes_that_table_and_its_picture(run, page):
    assert run(WORSE, "--renew") == 0
    assert page.read_text() == PAGE.replace(TABLE, WORSE)
    assert (page.parent / "images/dice.png").read_bytes() == b"picture"


@pytest.mark.parametrize("options", [(), ("--renew",)])
def test_a_missed_target_fails_though_the_table_holds(run, options):
    assert run(TABLE, *options, missed=["Not met: a Dice of 0.9"]) == "Not met: a Dice of 0.9"


def test_a_table_that_the_part_lacks_is_refused(run, capsys):
    with pytest.raises(SystemExit):
        run(TABLE, "marks", "--table", "dyce")
    assert "has no table dyce" in capsys.readouterr().err


def test_only_the_table_asked_for_is_computed(page):
    manual = Manual(page.parent, only="dice")
    manual.table("marks", "other", pytest.fail)
    manual.table("marks", "dice", lambda: WORSE)
    assert len(manual.failures) == 1


def test_a_table_without_a_place_in_its_page_fails(page):
    manual = Manual(page.parent, renew=True)
    manual.table("marks", "centres", lambda: TABLE)
    assert manual.failures == ["marks.md, table centres: the page has 0 places for it"]
