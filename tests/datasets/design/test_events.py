"""Events, confounds and sidecars as people write them."""

import numpy as np
import pytest

from dualres_bids.datasets.design.confounds import MOTION, read_confounds
from dualres_bids.datasets.design.events import read_events
from dualres_bids.datasets.design.timing import read_times
from dualres_bids.datasets.layout.selection import read_filters
from dualres_bids.datasets.surroundings.parcellations import read_legend
from dualres_bids.errors import DataError
from tests.synthetic import write

EVENTS = "onset\tduration\ttrial_type\n1.5\t0\tcafé\n9\t2\tb\n"


@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-16-le"])
def test_encodings_and_line_ends(tmp_path, encoding, ending):
    def saved(text):
        (tmp_path / "f").write_bytes(text.replace("\n", ending).encode(encoding))
        return tmp_path / "f"

    events = read_events(saved(EVENTS + "\t\t\n"))
    assert (events.onsets, events.durations, events.conditions) == ([1.5, 9], [0, 2], ["café", "b"])
    assert read_times([saved('{\n"RepetitionTime": 2}\n')], "b", 2).tolist() == [1, 3]
    assert read_filters(saved('{"bold":\n{"run": "01"}}')) == {"bold": {"run": ["1"]}}


@pytest.mark.parametrize(
    ("old", "new", "word"),
    [
        ("9\t2", "9\t2,5", "line 3.*have a point"),
        ("1.5\t0\tcafé\n9", "990\t0\tcafé\n1,010", "thousands"),
        ("1.5", "01. Mai", "line 2"),
        ("onset", "Onset (ms)", "seconds"),
        ("onset\tduration\ttrial_type", "Onset\tduration\tONSET", "twice"),
        ("café", "B", "case"),
        ("café", "\x1b[32mb", "control"),
        ("\t2\t", "\t-2\t", "negative"),
        ("\t2\tb", "\tb", "line 3"),
        ("trial_type", "onset", "twice"),
    ],
)
def test_doubtful_events_are_refused(tmp_path, old, new, word):
    with pytest.raises(DataError, match=rf"e\.tsv.*{word}"):
        read_events(write(tmp_path / "e.tsv", EVENTS.replace(old, new)))


def test_missing_values_in_events_are_reported(tmp_path):
    events = read_events(write(tmp_path / "e.tsv", EVENTS + "n/a\t1\tb\n4\tn/a\tb\n5\t1\tn/a\n"))
    assert (events.onsets, events.durations) == ([1.5, 9, 4], [0, 2, 0])
    assert [note.message[0] for note in events.notices] == ["2", "1"]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ('{"RepetitionTime": 2000}', "RepetitionTime is 2000"),
        ('{"RepetitionTime": "2,0"}', "RepetitionTime is '2,0'"),
        ('{"RepetitionTime": 2, "starttime": 1}', "must be spelled StartTime"),
        ("{", r"b\.json"),
        ("[]", r"b\.json"),
        ("{}", "no sidecar gives its RepetitionTime"),
        ('{"VolumeTiming": [0, 2]}', "2 times for 3 volumes"),
        ('{"VolumeTiming": [0, 4, 2]}', "must rise"),
        ('{"VolumeTiming": [0, 2000, 4000]}', "in seconds"),
        ('{"VolumeTiming": 2}', "no list of numbers"),
    ],
)
def test_doubtful_sidecars_are_refused(tmp_path, text, words):
    with pytest.raises(DataError, match=words):
        read_times([write(tmp_path / "b.json", text)], "b", 3)


def test_the_real_confounds(real_data):
    path = real_data / "fmriprep/v21_desc-confounds_timeseries.tsv"
    table = np.genfromtxt(path, names=True, delimiter="\t")
    columns, steady, notes = read_confounds(
        path, [*MOTION, "trans_*_derivative1", "rots_*"], len(table)
    )
    assert np.flatnonzero(~steady).tolist() == [0, 1, 2]
    assert np.isfinite(columns).all()
    assert ["rots_*" in note.message for note in notes] == [True]
    assert columns.shape == (len(table), 9)
    assert np.corrcoef(columns[steady, 5], table["rot_z"][steady])[0, 1] == pytest.approx(1)
    with pytest.raises(DataError, match="rows for 9 volumes"):
        read_confounds(path, MOTION, 9)


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("ONSET\tDuration\tTrial Type\n1.5\t0\tcafé\n9\t2\tb\n", "utf-8"),
        ("Onset (s), Duration [sec], trial-type\n1.5, 0, café\n9, 2, b\n", "utf-8-sig"),
        ('"onset","duration","trial_type"\n"1,5","0","café"\n"9","2,0","b"\n', "utf-16"),
        ("sep=;\nonset;duration;TrialType;\n1,500;0;café;\n;;;\n9,000;2,000;b;\n", "cp1252"),
        ("Motor task; run 1\n\n\tonset\tduration\ttrial_type\n\t1,5\t0\tcafé\n\t9\t2\tb", "cp1252"),
        (EVENTS, "cp1252"),
    ],
)
def test_events_from_a_spreadsheet(tmp_path, text, encoding):
    (tmp_path / "e.tsv").write_bytes(text.encode(encoding))
    events = read_events(tmp_path / "e.tsv")
    assert (events.onsets, events.durations, events.conditions) == ([1.5, 9], [0, 2], ["café", "b"])
    assert [notice.code.label for notice in events.notices] == ["events-reformatted"]


def test_cyrillic_names_from_a_windows_spreadsheet(tmp_path):
    names = ["левая рука", "Покой", "РЕЧЬ"]
    path = tmp_path / "e.tsv"
    rows = "".join(f"{k}\t1\t{name}\n" for k, name in enumerate(names))
    path.write_bytes(f"onset\tduration\ttrial_type\n{rows}".encode("cp1251"))
    assert read_events(path).conditions == names
    path.write_bytes("onset\tduration\ttrial_type\n0\t1\tПР\n".encode("cp1251"))
    assert read_events(path).conditions == ["ПР"]
    path.write_bytes("onset\tduration\ttrial_type\n0\t1\t左手の運動\n".encode("shift_jis"))
    with pytest.raises(DataError, match=r"e.tsv: .*save .* as UTF-8"):
        read_events(path)


@pytest.mark.parametrize(
    ("sidecar", "times"),
    [
        ({"RepetitionTime": 2, "SliceTimingCorrected": False}, [1, 3]),
        ({"RepetitionTime": 2, "StartTime": 0.4, "SliceTiming": [0, 1]}, [0.4, 2.4]),
        ({"RepetitionTime": 2, "SliceTiming": []}, [1, 3]),
        ({"RepetitionTime": 10, "SliceTiming": [0, 0.5, 1.5]}, [0.75, 10.75]),
        ({"RepetitionTime": 10, "DelayTime": 8}, [1, 11]),
        ({"RepetitionTime": 2, "AcquisitionDuration": 300}, [1, 3]),
        ({"VolumeTiming": [0, 9], "SliceTiming": [0, 1]}, [0.5, 9.5]),
        ({"VolumeTiming": [0, 9], "FrameAcquisitionDuration": 3}, [1.5, 10.5]),
        ({"VolumeTiming": [0, 9], "AcquisitionDuration": 3}, [1.5, 10.5]),
    ],
)
def test_a_volume_stands_for_the_middle_of_its_acquisition(tmp_path, sidecar, times):
    assert read_times([write(tmp_path / "b.json", sidecar)], "b", 2).tolist() == times


def test_a_pause_that_leaves_no_time_to_scan(tmp_path):
    sidecar = write(tmp_path / "b.json", {"RepetitionTime": 2, "DelayTime": 8})
    with pytest.raises(DataError, match=r"b.json: DelayTime is 8"):
        read_times([sidecar], "b", 2)


@pytest.mark.parametrize(
    "more", ["9\t2\tb\n", "9.0\t2.00\tb\n1.5\tn/a\tcafé\n", EVENTS, f"\ufeff{EVENTS}"]
)
def test_an_event_that_is_listed_twice_counts_once(tmp_path, more):
    events = read_events(write(tmp_path / "e.tsv", EVENTS + more))
    assert (events.onsets, events.conditions) == ([1.5, 9], ["café", "b"])
    assert "events-repeated" in [notice.code.label for notice in events.notices]


def test_events_at_one_time_that_differ_are_kept(tmp_path):
    events = read_events(write(tmp_path / "e.tsv", EVENTS + "9\t2\tc\n9\t3\tb\n"))
    assert (len(events.onsets), events.notices) == (4, [])


def test_joined_tables_must_be_of_one_run(tmp_path):
    header = EVENTS.splitlines()[0]
    events = read_events(write(tmp_path / "e.tsv", f"{EVENTS}{header}\n20\t2\tb\n"))
    assert (events.onsets, events.conditions) == ([1.5, 9, 20], ["café", "b", "b"])
    with pytest.raises(DataError, match="line 4 repeats the header"):
        read_events(write(tmp_path / "e.tsv", f"{EVENTS}{header}\n3\t2\tb\n"))


def test_confounds_that_are_there_twice_are_refused(tmp_path):
    with pytest.raises(DataError, match="4 rows for 2 volumes"):
        read_confounds(write(tmp_path / "c.tsv", 2 * "x\n1\n2\n"), ["x"], 2)


def test_a_label_table_may_repeat_itself_but_not_contradict_itself(tmp_path):
    image = tmp_path / "x_dseg.nii"
    rows = "index\tname\n1\thand\n2\tfoot\n"
    write(tmp_path / "x_dseg.tsv", rows)
    once = read_legend(image, np.array([1, 2]))
    write(tmp_path / "x_dseg.tsv", 2 * rows)
    assert read_legend(image, np.array([1, 2])) == once
    write(tmp_path / "x_dseg.tsv", f"{rows}2\tlip\n")
    with pytest.raises(DataError, match="line 4"):
        read_legend(image, np.array([1, 2]))
