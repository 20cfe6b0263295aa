"""Random tables, saved in random ways, are read back exactly or refused: never misread."""

import contextlib
import csv
import io

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

import seqmc as sq

pytestmark = pytest.mark.filterwarnings("ignore::seqmc.SamplingWarning")

seeded = settings(derandomize=True, database=None, deadline=None, max_examples=100)
NUMBERS = st.one_of(
    st.integers(-5000, 5000).map(float),
    st.integers(-(10**7), 10**7).map(lambda n: n / 1000),
    st.floats(allow_nan=False, allow_infinity=False),
)
#: Each format, and whether it begins with the day where that may be in doubt.
DATES = {
    **dict.fromkeys(["%Y-%m-%d", "%Y/%m/%d", "%Y%m%d", "%d %b %Y", "%B %d, %Y", "%d-%b-%y"]),
    **dict.fromkeys(["%Y-%m-%d %H:%M:%S", "%Y-%m-%dT%H:%MZ"]),
    **dict.fromkeys(["%d/%m/%Y", "%d.%m.%Y", "%d/%m/%y"], True),
    **dict.fromkeys(["%m/%d/%Y", "%m/%d/%y %I:%M %p"], False),
}


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("tables") / "table"


@st.composite
def frames(draw):
    steps = draw(st.lists(st.integers(1, 40), min_size=3, max_size=9))
    start = pd.Timestamp("1975-01-01") + pd.Timedelta(days=draw(st.integers(0, 20_000)))
    index = pd.DatetimeIndex(start + pd.to_timedelta(np.cumsum(steps), "D"), name="date")
    names = draw(st.lists(st.sampled_from(["y", "débit", "flow_rate"]), min_size=1, unique=True))
    cells = st.lists(NUMBERS | st.just(np.nan), min_size=len(steps), max_size=len(steps))
    return pd.DataFrame({name: draw(cells) for name in names}, index)


@st.composite
def saved(draw, frame):
    """Return a file's bytes, and the options that say what it may leave in doubt."""

    def one_of(*choices):
        return draw(st.sampled_from(choices))

    separator, decimal, form = (
        one_of(",", ";", "\t", " ", "|", "xlsx"),
        one_of(".", ","),
        one_of(*DATES),
    )
    missing = one_of("NA", "n/a", "NaN", "#N/A", "null", ".", *[""] * (separator != " "))
    grouping, native = one_of("", ","), separator == "xlsx" and one_of(True, False)
    marks = str.maketrans(".,", ".," if decimal == "." else ",.")

    def number(x):
        text = format(x, grouping).removesuffix(".0").translate(marks)
        return missing if np.isnan(x) else text

    case, space = one_of(str.lower, str.upper, str.title), one_of("_", " ")
    rows = [[case(name).replace("_", space) for name in ["date", *frame]]]
    for time, *values in frame.itertuples():
        # A workbook keeps 16 digits of a number.
        cells = [x if native and float(f"{x:.15g}") == x else number(x) for x in values]
        rows.append([time.to_pydatetime() if native else time.strftime(form), *cells])
    if one_of(False, True):
        rows = [row[::-1] for row in rows]
    for at in draw(st.lists(st.integers(0, len(rows)), max_size=2)):
        rows.insert(at, one_of([], [""] * (frame.shape[1] + 1) * (separator != " ")))
    titles = one_of([], ["Gauge 12"], ["Daily means", ""], ["# exported 2020-01-05"])
    footers = one_of([], ["(C) 2015 by the survey"], ["", "End of data"])
    options = {"decimal": decimal, "dayfirst": DATES[form]}
    if separator == "xlsx":
        book, file = openpyxl.Workbook(), io.BytesIO()
        for row in [*([x] for x in titles), *rows, *([x] for x in footers)]:
            book.active.append(row)
        book.save(file)
        return file.getvalue(), options
    text, quoting = io.StringIO(), one_of(csv.QUOTE_MINIMAL, csv.QUOTE_ALL)
    csv.writer(text, delimiter=separator, quoting=quoting).writerows(rows)
    lines = [*titles, *text.getvalue().splitlines(), *footers]
    encoding = one_of("utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")
    return one_of("\n", "\r\n", "\r").join(lines).encode(encoding), options


def assert_same(found, frame):
    assert sorted(found) == sorted(frame)
    assert list(found.index) == list(frame.index)
    assert_array_equal(found[list(frame)].to_numpy(float), frame)


@seeded
@given(st.data(), frames())
def test_a_table_is_read_back_or_the_error_names_the_option(path, data, frame):
    content, options = data.draw(saved(frame))
    path.write_bytes(content)
    assert_same(sq.read_series(path, **options), frame)
    try:
        found = sq.read_series(path)
    except sq.DataError as error:
        assert any(f"{name}=" in str(error) for name in ("decimal", "dayfirst", "date_format"))  # noqa: PT017
        return
    # A point is a decimal point unless something in the file says otherwise.
    values = frame.to_numpy()[frame.notna()]
    if options["decimal"] == "." or (values % 1).any() or (abs(values) < 1000).all():
        assert_same(found, frame)


@seeded
@given(
    frames(),
    st.sampled_from(",;\t"),
    st.sampled_from(["oops", "1.2.3", "12 kg", "#REF!"]),
    st.data(),
)
def test_a_damaged_cell_is_reported_by_its_line(path, frame, separator, damage, data):
    cells = frame.fillna(0.5).astype(object)
    row = data.draw(st.integers(0, len(frame) - 1))
    cells.iloc[row, data.draw(st.integers(0, frame.shape[1] - 1))] = damage
    cells.to_csv(path, sep=separator)
    with pytest.raises(sq.DataError, match=f"line {row + 2},"):
        sq.read_series(path)


PIECES = [
    *'\n\n\n,,;\t  "#-.',
    "1",
    "23",
    "4.5",
    "y",
    "date",
    "t",
    "NA",
    "2020-01-31",
    "1/2/03",
    "9:30",
]


@settings(seeded, max_examples=300)
@given(st.lists(st.sampled_from(PIECES), max_size=30).map("".join).map(str.encode) | st.binary())
def test_any_file_gives_a_table_or_a_data_error(path, content):
    path.write_bytes(content)
    with contextlib.suppress(sq.DataError):
        frame = sq.read_series(path)
        assert len(frame)
        assert frame.index.is_monotonic_increasing
    with contextlib.suppress(sq.DataError):
        assert len(sq.read_experiment(path, 100, 2.0).events)
