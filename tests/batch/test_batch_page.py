"""The page of a batch, in a browser."""

from urllib.parse import unquote

import pytest

from benchmarks import browser
from spikeinterface_nss.batch.ledger import Entry
from spikeinterface_nss.batch.summary import Summary
from spikeinterface_nss.batch.table import write_tables

pytestmark = [pytest.mark.slow, pytest.mark.skipif(browser.PROGRAM is None, reason="Chromium is not installed")]
MARKUP = "</script><img src=x>"


def test_rows_sort_filter_and_lead_to_their_reports_and_messages_stay_text(tmp_path):
    entries = [
        Entry("day #1%", "/rat/1", summary=Summary(units=12, good_units=7, warnings=[MARKUP], outputs=["report.html"])),
        Entry("empty", "/rat/2", summary=Summary(error=MARKUP)),
        Entry("small", "/rat/3", summary=Summary(units=3, good_units=1, left_out=["SYNC"])),
        Entry("waiting", "/rat/4", attempt="1"),
    ]
    write_tables(tmp_path, entries)
    steps = """
      const cells = n => [...find("tbody").rows].map(row => row.cells[n].textContent);
      const seen = { totals: find("#totals").textContent, messages: cells(10), report: find("tbody a").href };
      find("th:nth-child(5) button").click();
      seen.rising = cells(0);
      find("#words").value = "rat sync";
      find("#words").dispatchEvent(new Event("input"));
      return { ...seen, filtered: cells(0), images: document.images.length };"""
    seen = browser.evaluate(tmp_path / "batch.html", steps)
    assert seen["totals"] == "4 recordings: 2 sorted, 1 failed, 1 unfinished. 15 units, 8 good."
    assert seen["messages"] == [MARKUP, MARKUP, "", ""] and seen["images"] == 0
    assert "#" not in seen["report"] and unquote(seen["report"]).endswith(f"{tmp_path.name}/day #1%/report.html")
    assert seen["rising"] == ["small", "day #1%", "empty", "waiting"] and seen["filtered"] == ["small"]
