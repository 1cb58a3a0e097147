"""The overview of all subjects, in a real browser."""

from tests import synthetic as syn


def test_the_groups_table_gives_each_subjects_side_and_warnings(visit, demo):
    page = visit(demo / "out/group.html")
    subject = visit(demo / "out/sub-02.html")
    assert page.locator("tbody tr").count() == 3
    cells = page.locator("tbody tr").last.locator("td").all_inner_texts()
    assert cells[2:4] == [subject.inner_text(".worked b"), subject.inner_text(".hemisphere b")]
    notices = syn.read(next(demo.glob("out/sub-02/func/*_summary.json")))["Notices"]
    notes = sum(notice["Severity"] == "note" for notice in notices)
    assert notes and cells[-2:] == [str(len(notices) - notes), str(notes)]
    assert page.locator(".subject a").first.bounding_box()["height"] < 25
