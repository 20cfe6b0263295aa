"""Titles with commas, percentages, money and marks between thousands."""

import pytest

import seqmc as sq

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture
def read(tmp_path):
    def save_and_read(text, **options):
        (tmp_path / "series").write_text(text, encoding="utf-8")
        return sq.read_series(tmp_path / "series", **options)

    return save_and_read


def column(*cells, separator="\t"):
    return "\n".join([f"t{separator}y", *(f"{k}{separator}{x}" for k, x in enumerate(cells))])


@pytest.mark.parametrize(
    "title",
    [
        "Rainfall, 1999",
        "Rainfall, 1999\n",
        "1999, rainfall",
        "March 15, 1999",
        "Rainfall, Oslo, 1999",
        "Rainfall, in mm",
        'The "Blindern" gauge, 1999\nOslo, 94\nRevised, 2001-03-01',
    ],
)
@pytest.mark.parametrize(
    "table",
    [
        "Year,y\n1990,763\n1991,802",
        "Year,y\n1990,763.0\n1991,802.0",
        "Year;y\n1990;763\n1991;802",
        "Year y\n1990 763\n1991 802",
        "Time (s),y\n0,763\n1,802",
        "Date,y\n2020-01-01,763\n2020-01-02,802",
        "site,y\na,763\nb,802",
        "y\n763\n802",
    ],
)
def test_a_title_with_commas_is_skipped(read, title, table):
    frame, plain = read(f"{title}\n{table}"), read(table)
    assert frame.equals(plain)
    assert list(frame["y"]) == [763, 802]
    assert "skipped as title" in frame.attrs["notes"][0]


def test_rows_with_spaces_after_commas_are_no_titles(read):
    assert list(read("site, y\na, 1\nb, 2\nc,3")["y"]) == [1, 2, 3]
    with pytest.raises(sq.DataError, match=r"line 3.*'oops' is not a number"):
        read("site, y\na, 1\nb, oops\nc,3\nd,4")


@pytest.mark.parametrize(
    ("text", "y"),
    [
        (column("1.1%", "-2%", "0", separator=","), [0.011, -0.02, 0]),
        (column("1,1 %", "12\u00a0%", separator=";"), [0.011, 0.12]),
        (column("5\N{PER MILLE SIGN}", "1e1\N{PER MILLE SIGN}"), [0.005, 0.01]),
        (
            column("$1,204.50", "-$3", "$-4", "($5.25)", "$ (6)", "7"),
            [1204.5, -3, -4, -5.25, -6, 7],
        ),
        (column('"$1,204"', "$987", separator=","), [1204, 987]),
        (column("13.5-", "2"), [-13.5, 2]),
        (column("1.204,50- €", "2,00 €", separator=";"), [-1204.5, 2]),
        (column("12.-", "2.50"), [12, 2.5]),
        (column("$ -", "$2"), [0, 2]),
        (column("12,- €", "-3,- €", "1,50 €", separator=";"), [12, -3, 1.5]),
        (column("$0,125", "$1,250"), [0.125, 1.25]),
        (column("1.204,50 €", "-3,00 €", separator=";"), [1204.5, -3]),
        (column("CHF 1'204.50", "CHF 3"), [1204.5, 3]),
        (column("£1.204", "£1.350"), [1.204, 1.35]),
        ("y\n1,50 €\n2,25 €", [1.5, 2.25]),
        ("t,y\n1,50%\n2,25%", [0.5, 0.25]),
        (column("1.204", "987,5", separator=";"), [1204, 987.5]),
        (column("1,204", "987.5"), [1204, 987.5]),
        (column("1.204", "1.204.000", separator=";"), [1204, 1204000]),
        ("t;x;y\n0;0,5;1.204\n1;0,7;987", [1204, 987]),
        ("t;x;y\n0;0.5;1.204\n1;0.7;987", [1.204, 987]),
        (column("1.204", "0.987", separator=";"), [1.204, 0.987]),
        (column("1.204", "2", "3.125", separator=","), [1.204, 2, 3.125]),
        (column("99.875", "100", "101.125"), [99.875, 100, 101.125]),
    ],
)
def test_values(read, text, y):
    assert list(read(text)["y"]) == y


@pytest.mark.parametrize(
    ("text", "thousands", "decimals"),
    [
        (column("1.204", "987", separator=";"), [1204, 987], [1.204, 987]),
        (column("1.204", "2.350", separator=";"), [1204, 2350], [1.204, 2.35]),
        (column("1.204", "987", separator=","), [1204, 987], [1.204, 987]),
        (column("1.204 €", "2.350 €"), [1204, 2350], [1.204, 2.35]),
        ("y\n1.204\n12\n987", [1204, 12, 987], [1.204, 12, 987]),
        ("Tag\ty\n30.01.2020\t1.204\n31.01.2020\t2.350", [1204, 2350], [1.204, 2.35]),
    ],
)
def test_a_point_that_may_mark_thousands_is_not_guessed(read, text, thousands, decimals):
    with pytest.raises(sq.DataError, match=r"line 2.*1\.204 or 1204.*decimal=','"):
        read(text)
    assert list(read(text, decimal=",")["y"]) == thousands
    assert list(read(text, decimal=".")["y"]) == decimals
    assert list(read(text.replace("1.204", "1.2040"))["y"]) == decimals


def test_onsets_are_seconds_and_never_thousands(tmp_path):
    (tmp_path / "events").write_text("onset;duration\n1.204;2\n120;2\n")
    assert list(sq.read_experiment(tmp_path / "events", 100, 2).events["onset"]) == [1.204, 120]
    (tmp_path / "events").write_text("onset;duration;modulation\n1;2;1\n120;2;(2)\n")
    with pytest.raises(sq.DataError, match=r"line 3.*without brackets"):
        sq.read_experiment(tmp_path / "events", 100, 2)


@pytest.mark.parametrize(
    ("cells", "cause"),
    [
        (["1%", "2%", "3"], "line 4.*'3' has no % sign"),
        (["$1", "$2", "€3"], "line 4.*different units"),
        (["-1", "(2)", "3"], "line 3.*brackets"),
        (["$1", "$2", "$3k"], "line 4.*not a number"),
        (["$1", "$(2", "$3"], "line 3.*not a number"),
    ],
)
def test_mixed_columns_are_refused(read, cells, cause):
    with pytest.raises(sq.DataError, match=cause):
        read(column(*cells))


def test_the_reading_is_announced(read):
    assert "1% is 0.01" in read(column("1%", "2%")).attrs["notes"][0]
    with pytest.warns(sq.SamplingWarning, match=r"line 3.*brackets.*negative"):
        assert list(read(column("1.5", "(2.5)"))["y"]) == [1.5, -2.5]
    assert read(column("1%", "-99%"), missing="-99%")["y"].isna().tolist() == [False, True]


def test_headings_that_look_like_amounts(read):
    assert read("5%,95%\n1.5,2.5\n1.5,3.5").to_dict("list") == {"5%": [1.5] * 2, "95%": [2.5, 3.5]}
    for units in ("(1),(2)", "$000,$000", "-,-"):
        with pytest.warns(sq.SamplingWarning, match="may be part of the table: line 2"):
            assert list(read(f"t,y\n{units}\n1.5,2\n2.5,3")["y"]) == [2, 3]


def test_a_damaged_first_row_is_not_taken_for_the_header(read):
    with pytest.raises(sq.DataError, match=r"line 2: the row has 2 cell.*header on line 1"):
        read("y\nabout 5\n6\n7")


@pytest.mark.parametrize(
    "text",
    [
        "Rainfall, 1999\nsite, y\na, 763\nb, 802",
        "Rainfall,1999\nsite,y\na,763\nb,802",
        "site,y\na,763\nb,802\nSource: the survey, 1999",
        "year,y\n1990,763\n1991,802\n© the survey, 1999",
    ],
)
def test_a_title_or_credit_with_the_shape_of_a_row_is_skipped_with_a_warning(read, text):
    with pytest.warns(sq.SamplingWarning, match="may be part of the table.*1999"):
        assert list(read(text)["y"]) == [763, 802]
