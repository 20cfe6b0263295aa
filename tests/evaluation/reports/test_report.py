import subprocess
import sys
from html.parser import HTMLParser

import pandas as pd
from handmade import handmade

from seqmc.evaluation._reports.report import Report, add_comparison, add_runs

MARKUP = '"><script>alert(1)</script> $\\x$ &amp;'


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.links, self.text = set(), [], []
        self.feed(html)

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)
        self.links += [value for name, value in attrs if name in ("src", "href")]

    def handle_data(self, data):
        self.text.append(data)


def test_all_text_stays_text_and_nothing_is_fetched():
    report = Report(MARKUP, MARKUP)
    report.heading(MARKUP)
    report.paragraph(MARKUP)
    report.warnings([MARKUP])
    report.table(pd.DataFrame({MARKUP: [MARKUP]}))
    with report.figure(MARKUP, size=(1, 1)) as figure:
        figure.subplots()
    fits = {MARKUP: handmade([-1.0]), "b": handmade()}
    add_comparison(report, fits)
    add_runs(report, fits)
    page = Page(report.to_html())
    assert "script" not in page.tags
    assert page.text.count(MARKUP) == 10
    assert [link[:22] for link in page.links] == ["data:image/png;base64,"] * 2


def test_figures_do_not_load_pyplot():
    code = """
import sys
from seqmc.evaluation._reports.report import Report
with Report("t").figure("c") as figure:
    figure.subplots().plot([1, 2])
sys.exit("matplotlib.pyplot" in sys.modules)
"""
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
