"""A table reads alike from xlsx, xls and ods."""

import datetime as dt

import openpyxl
import pandas as pd
import pytest
import xlwt
from odf import opendocument, table, text

import seqmc as sq

pytestmark = pytest.mark.filterwarnings("error")
FORMATS = {dt.datetime: "M/D/YY h:mm", dt.date: "DD.MM.YYYY", dt.timedelta: "[h]:mm:ss"}


def write_xlsx(path, sheets):
    book = openpyxl.Workbook()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(path)


def write_xls(path, sheets):
    book = xlwt.Workbook()
    for title, rows in sheets.items():
        sheet = book.add_sheet(title)
        for i, row in enumerate(rows):
            for j, value in enumerate(row):
                style = xlwt.easyxf(num_format_str=FORMATS.get(type(value), "General"))
                if value == "#DIV/0!":
                    sheet.row(i).set_cell_error(j, value)
                else:
                    days = isinstance(value, dt.timedelta)
                    sheet.write(i, j, value / dt.timedelta(1) if days else value, style)
    book.save(path)


def ods_cell(value):
    if value is None:
        return table.TableCell()
    if isinstance(value, dt.date):
        return table.TableCell(valuetype="date", datevalue=value.isoformat())
    if isinstance(value, dt.timedelta):
        hours = value // dt.timedelta(hours=1)
        return table.TableCell(valuetype="time", timevalue=f"PT{hours:02}H00M00S")
    if not isinstance(value, str):
        return table.TableCell(valuetype="float", value=value)
    if value.startswith("="):
        return table.TableCell(formula=f"of:{value}")
    cell = table.TableCell(valuetype="string")
    if value == "#DIV/0!":  # As LibreOffice has stored it.
        cell = table.TableCell(formula="of:=1/0", valuetype="float", value=0)
        extension = "urn:org:documentfoundation:names:experimental:calc:xmlns:calcext:1.0"
        cell.setAttrNS(extension, "value-type", "error")
    cell.addElement(text.P(text=value))
    return cell


def write_ods(path, sheets):
    book = opendocument.OpenDocumentSpreadsheet()
    for title, rows in sheets.items():
        book.spreadsheet.addElement(sheet := table.Table(name=title))
        for row in rows:
            sheet.addElement(line := table.TableRow())
            for value in row or [None]:
                line.addElement(ods_cell(value))
    book.save(str(path))


every_format = pytest.mark.parametrize("write", [write_xlsx, write_xls, write_ods])


@pytest.fixture
def path(tmp_path):
    return tmp_path / "book"


@every_format
@pytest.mark.parametrize(
    "times",
    [
        [1990, 1991, 1992],
        [dt.date(2020, 1, k) for k in (1, 2, 3)],
        [dt.datetime(2020, 1, 31, k) for k in (0, 6, 12)],
        [dt.timedelta(hours=k) for k in (0, 18, 36)],
    ],
)
def test_same_table(path, write, times):
    body = [[None, *row] for row in zip(times, [1.204, None, 987], "aéc", strict=True)]
    rows = [[], ["Gauge 7, 2020"], [], [None, "Time", "Flow", "Site"], *body, ["Source: survey"]]
    write(path, {"About": [["Read me"]], "Data": rows})
    frame = sq.read_series(path)
    expected = [pd.Timestamp(x) if isinstance(x, dt.date) else x for x in times]
    assert list(frame.index) == expected
    assert frame.fillna({"flow": 0}).to_dict("list") == {"flow": [1.204, 0, 987], "site": [*"aéc"]}


@every_format
def test_sheets_and_places(path, write):
    write(path, {"a": [["y"], [1], [2]], "b": [[], ["y"], [3], ["oops"], [4]]})
    with pytest.raises(sq.DataError, match="sheet='a' or sheet='b'"):
        sq.read_series(path)
    assert list(sq.read_series(path, sheet="a")["y"]) == [1, 2]
    with pytest.raises(sq.DataError, match="row 4, column 'y': 'oops'"):
        sq.read_series(path, sheet="b")


@every_format
def test_events(path, write):
    write(path, {"a": [["onset", "duration"], [1.125, 2], [130, 4]]})
    assert list(sq.read_experiment(path, 100, 2).events["onset"]) == [1.125, 130]


@every_format
def test_an_error_is_never_a_number(path, write):
    write(path, {"a": [["t", "y"], [0, 1], [1, "#DIV/0!"], [2, 3]]})
    if write is write_xls:
        assert "#DIV/0! count as empty" in sq.read_series(path).attrs["notes"][0]
    else:
        with pytest.raises(sq.DataError, match=r"row 3.*missing='#DIV/0!'"):
            sq.read_series(path)
    assert list(sq.read_series(path, missing="#DIV/0!")["y"].isna()) == [False, True, False]


def test_a_formula_without_a_result_in_ods(path):
    write_ods(path, {"a": [["y"], [1], [2], ["=1+2"]]})
    with pytest.raises(sq.DataError, match=r"row 4: the formula '=1\+2' has no saved result"):
        sq.read_series(path)


@every_format
def test_a_workbook_cut_short(path, write):
    write(path, {"a": [["y"], [1], [2]]})
    path.write_bytes(path.read_bytes()[:700])
    with pytest.raises(sq.DataError, match="damaged workbook"):
        sq.read_series(path)


def test_a_web_page_under_a_workbooks_name(tmp_path):
    (tmp_path / "export.xls").write_text("<html><table><tr><td>1</td></tr></table></html>")
    with pytest.raises(sq.DataError, match="web page"):
        sq.read_series(tmp_path / "export.xls")
