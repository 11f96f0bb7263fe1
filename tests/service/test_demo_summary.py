"""The demo's table of what was planted."""

from datetime import date

from service.analysis.results import Analysis
from service.cli import summary
from service.simulator.example import Planted


def test_the_faults_of_one_span_are_one_row(monkeypatch):
    rows, part_w, day = [], 0.6 * summary.LISTED_FROM_W, date(2026, 5, 1)
    monkeypatch.setattr(summary, "print_table", lambda title, columns, given: rows.extend(given))
    planted = [
        Planted("NW01", "B-C", "broken", 1, None, part_w),
        Planted("NW01", "A-B", "broken", 1, None, part_w),
        Planted("NW01", "B-C", "air", 9, None, part_w),
        Planted("NW02", "C-D", "air", 2, None, 1400),
        Planted("NW02", "C-D", "air", 1, day, 700),
    ]
    summary.print_planted(Analysis("plant", (), (), (), (), (), ()), planted)
    assert [row[:4] for row in rows] == [
        ("NW02", "C-D: 1 air, 2 air", "2,100", day),
        ("NW01", "B-C: 1 broken, 9 air", f"{2 * part_w:,.0f}", "the start"),
    ]
