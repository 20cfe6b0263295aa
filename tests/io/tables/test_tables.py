"""A table gives the same values however it was saved, or an error that names the cause."""

import gzip

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from seqmc import DataError
from seqmc.io._tables.reader import read_table

PLAIN = "onset\tduration\ttrial_type\n1.5\t2\tcafé\n1200.25\tn/a\tb\n-3\t0.5\t01\n"
SAVED = {
    **{
        name: PLAIN.encode(name)
        for name in ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
    },
    "crlf": PLAIN.replace("\n", "\r\n"),
    "cr": PLAIN.replace("\n", "\r"),
    "commas": PLAIN.replace("\t", ","),
    "commas and spaces": PLAIN.replace("\t", ", "),
    "spaces": PLAIN.replace("\t", "   "),
    "decimal commas": PLAIN.replace(".", ","),
    "decimal commas, semicolons": PLAIN.replace(".", ",").replace("\t", ";"),
    "decimal commas, spaces": PLAIN.replace(".", ",").replace("\t", " "),
    "decimal commas, quoted": PLAIN.replace("\t", ",").replace("1.5", '"1,5"'),
    "thousands": PLAIN.replace("1200", "1,200"),
    "thousands points": PLAIN.replace(".", ",").replace("1200", "1.200"),
    "typography": PLAIN.replace("-", "\N{MINUS SIGN}").replace("é", "e\u0301"),
    "declared": "sep=|\n" + PLAIN.replace("\t", "|"),
    "header": PLAIN.replace("onset", " ONSET ").replace("trial_type", "Trial Type"),
    "blank rows": "\n" + PLAIN.replace("\n", "\n\t\t\n \n"),
    "trailing separator": PLAIN.replace("\n", "\t\n"),
    "title and footer": f"Session 2, day 1\n\n{PLAIN}Exported in 2020\n",
    "comments": "# by hand\n" + PLAIN.replace("-3", "# a pause\n-3"),
    "total": PLAIN + "Total\t2.5\t\n",
    **{f"missing {word}": PLAIN.replace("n/a", word) for word in ("", "NA", "NaN", "#N/A", ".")},
}


@pytest.fixture
def read(tmp_path):
    def save_and_read(content, **options):
        path = tmp_path / "table.txt"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(path, **options)

    return save_and_read


@pytest.mark.parametrize("expected", [(), ("onset", "duration")])
@pytest.mark.parametrize("form", SAVED)
def test_same_values(read, form, expected):
    table = read(SAVED[form], expected=expected)
    assert len(table.columns) == 3
    assert_array_equal(table.numbers(table.find("onset")), [1.5, 1200.25, -3])
    assert_array_equal(table.numbers(table.find("duration")), [2, np.nan, 0.5])
    assert table.columns[table.find("trial_type")].tolist() == ["café", "b", "01"]


@pytest.mark.parametrize(
    ("text", "rows"),
    [
        ("1 2\t3\n4\t\t5  6\n", [[1, 2, 3], [4, 5, 6]]),
        ("1\t\t3\n\t5\t6\n", [[1, np.nan, 3], [np.nan, 5, 6]]),
        ("Run 1\n1 2 3\n4 5 6\n", [[1, 2, 3], [4, 5, 6]]),
        ("a,b\n1,5\n2,5\n", [[1, 5], [2, 5]]),
        ("a\n1,5\n2,5\n", [[1.5], [2.5]]),
        ("a;b\n1,250;0,5\n", [[1.25, 0.5]]),
        ("a\tb\n1.250\t2\n", [[1.25, 2]]),
        ("a,b\nNA,NA\n1,2.5\nNA,NA\n", [[np.nan, np.nan], [1, 2.5], [np.nan, np.nan]]),
    ],
)
def test_layouts(read, text, rows):
    table = read(text)
    assert_array_equal(np.transpose([table.numbers(i) for i in range(len(table.columns))]), rows)


def test_assumptions_are_noted(read):
    assert read(PLAIN).notes == ()
    assert "Windows-1252" in read(SAVED["cp1252"]).notes[0]
    (note,) = read(SAVED["title and footer"]).notes
    assert "1 ('Session 2, day 1'), 7 ('Exported in 2020')" in note
    assert "end early, the first on line 5" in read(PLAIN + "7\t1\n").notes[0]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("\n \n", "is empty"),
        (b"PK\x03\x04rest", "workbook"),
        (gzip.compress(b"a,b\n", mtime=0), "compressed"),
        (bytes(range(32)) * 4, "not a text file"),
        (PLAIN.encode("utf-16")[:-1], "cut short"),
        ("1,5\n2,5\n", "may separate columns"),
        ("a;b\n1,250;2\n", "line 2, column 'a': '1,250' may be 1.25 or 1250"),
        ("a;b\n1.250;2\n3,5;2\n", "'1.250' may be"),
        ("a,b\n1,5,2,5\n", "line 2.*decimal comma"),
        ("1 2 3\n4 5 6\n7 8\n", "line 3.*2 cell"),
        ("1O 2 3\n4 5 6\n7 8 9\n", "line 1, column 1: '1O' is not a number"),
        (PLAIN + "7 1 c\n", "line 5.*not a number"),
        (PLAIN + PLAIN, "line 5.*'onset' is not a number"),
        (PLAIN.replace("\tb", '\t"b'), "line 3.*quotation"),
    ],
)
def test_refusals_name_the_file_and_the_cause(read, content, cause):
    with pytest.raises(DataError, match=rf"table\.txt.*{cause}"):
        read(content).numbers(0)


def test_missing_file_and_repeated_name(read, tmp_path):
    with pytest.raises(DataError, match=r"absent\.csv: No such file"):
        read_table(tmp_path / "absent.csv")
    with pytest.raises(DataError, match="2 columns called 'a'"):
        read("a;A\n1;2\n").find("a")


def test_real_series_with_title_and_footer(data_dir):
    table = read_table(data_dir / "series" / "gbp-usd.txt")
    rates = table.numbers(table.find("GBP/USD"))
    assert (len(rates), rates[0], rates[-1]) == (751, 0.59296, 0.61907)
