import datetime as dt
import zipfile

import openpyxl
import pandas as pd
import pytest

import bayes_rrt as brt
from bayes_rrt import limits

PLAIN = "id,time,value\n007,0,1.5\n007,1.25,-2\nJosé,0,1234.5\n"
ROWS = [["007", 0, 1.5], ["007", 1.25, -2], ["José", 0, 1234.5]]
LONG = {"id": "id", "time": "time", "value": "value"}


@pytest.mark.parametrize(
    "content",
    [
        PLAIN,
        *(PLAIN.encode(codec) for codec in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")),
        *(PLAIN.replace("\n", ending) for ending in ("\r\n", "\r", ",,\n", "\n\n")),
        *(PLAIN.replace(",", mark) for mark in ("\t", ";", "|", " , ")),
        PLAIN.replace(",", ";").replace(".", ","),
        "sep=;\n" + PLAIN.replace(",", ";").replace("1234.5", "1.234,5").replace("1.5", "1,5").replace("1.25", "1,25"),
        PLAIN.replace("1234.5", '"1,234.5"').replace("-2", "−2"),
        "Trial 7, by visit\n,,\n\n" + PLAIN.replace("id,time,value", " ID ,Time,VALUE"),
        PLAIN.replace("José", "id,time,value\nJosé"),
    ],
    ids=lambda content: ascii(content[:22]),
)
def test_the_same_table_however_it_was_saved(read, content):
    assert read(content) == ROWS


def test_a_code_page_is_guessed_aloud_or_given(read):
    with pytest.warns(brt.DataWarning, match="'José'.*encoding="):
        assert read(PLAIN.encode("cp1252")) == ROWS
    assert read(PLAIN.replace("José", "Юля").encode("cp1251"), encoding="cp1251")[2][0] == "Юля"


@pytest.mark.parametrize("mark", ["", "NA", "n/a", "#N/A", "NULL", ".", "-", "NaN", "-999"])
def test_missing_values_are_counted(read, mark):
    with pytest.warns(brt.DataWarning, match="Dropped 1 observation"):
        assert read(f"{PLAIN}007,3,{mark}\n", missing="-999") == ROWS


@pytest.mark.parametrize(
    "dates",
    [
        ("2024-02-01", "2024-02-13"),
        ("01/02/2024", "13/02/2024"),
        ("2/1/24", "2/13/24"),
        ("1.2.2024 00:00", "13.2.2024 00:00"),
        ("1 Feb 2024", "13-Feb-24"),
        ('"February 1, 2024"', "2024/02/13 12:00 AM"),
    ],
    ids=str,
)
def test_spellings_of_dates(read, dates):
    rows = read("id,time,value\n" + "".join(f"1,{date},5\n" for date in dates))
    assert [row[1] for row in rows] == [pd.Timestamp("2024-02-01"), pd.Timestamp("2024-02-13")]


def test_offsets_and_clock_times(read):
    rows = read("id,time,value\n1,2024-03-31T01:00+01:00,5\n1,2024-03-31T03:00+02:00,6\n")
    assert rows[1][1] - rows[0][1] == pd.Timedelta(hours=1)
    assert read("id,time,value\n1,8:30 PM,5\n")[0][1] == pd.Timedelta(hours=20.5)


def test_ambiguity_names_the_option_that_settles_it(read):
    dates, number = "id,time,value\n1,01/02/2024,5\n", 'id,time,value\n1,0,"1,234"\n'
    with pytest.raises(brt.DataError, match="row 2.*'01/02/2024'.*dayfirst="):
        read(dates)
    assert [read(dates, dayfirst=first)[0][1].month for first in (True, False)] == [2, 1]
    with pytest.raises(brt.DataError, match="row 2.*'1,234'.*decimal="):
        read(number)
    assert [read(number, decimal=mark)[0][2] for mark in ".,"] == [1234, 1.234]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("title\n\n" + PLAIN + "8,1,~0.5\n", "row 7, column 'value' holds '~0.5'"),
        (PLAIN + "8,1,inf\n", "row 5.*not a finite number"),
        (PLAIN + '8,1,"2,5"\n', "row 5.*decimal mark"),
        (PLAIN + "8,1,2,5\n", "Row 5 .* 4 cells"),
        (PLAIN.replace("007,0", '"007,0'), "Row 2.*quotation"),
        (PLAIN.replace("value", "val"), "columns are 'id', 'time', 'val'"),
        (PLAIN.replace("value", "value,value"), "Several columns"),
        ("id,time,value\n1,13/01/2024,1\n1,01/13/2024,2\n", "row 3.*not a date"),
        ("id,time,value\n", "no data"),
        ("", "is empty"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR" + bytes(range(256)), "not CSV"),
        (b"PK\x03\x04 and no more", "not a readable xlsx"),
        (b"\xd0\xcf\x11\xe0", "old or password-protected"),
    ],
    ids=lambda value: ascii(value[-14:]),
)
def test_bad_files_name_the_place(read, content, message):
    with pytest.raises(brt.DataError, match=message):
        read(content)


def test_wide_tables(read):
    assert read("id,0,1.25\n007,1.5,-2\nJosé,1234.5,\n", {"id": "id"}) == ROWS
    assert read("time;007;José\n0;1,5;1234,5\n1,25;-2;NA\n", {"time": "time"}) == ROWS
    with pytest.warns(brt.DataWarning, match="Left out the columns 'sex'"):
        assert read("id,sex,week 0,week 1.25\n007,f,1.5,-2\nJosé,m,1234.5,\n", {"id": "id"}) == ROWS
    assert read("year,Jan,Feb\n1950,3,4\n", {"id": "year"}) == [[1950, 1, 3], [1950, 2, 4]]


def test_totals_are_left_out_aloud(read):
    with pytest.warns(brt.DataWarning, match="row 5.*total"):
        assert read(PLAIN + "Total,1.25,1234\n") == ROWS
    with pytest.warns(brt.DataWarning, match="'Sum'"):
        assert read("time,007,José,Sum\n0,1.5,1234.5,1236\n1.25,-2,,-2\n", {"time": "time"}) == ROWS


def test_workbooks(tmp_path):
    path, book = tmp_path / "book.xlsx", openpyxl.Workbook()
    book.active.append(["Notes on the trial"])
    sheet = book.create_sheet("visits")
    for row in (
        ["Title"],
        [],
        ["ID", "Time", "Value"],
        [7, dt.datetime(2024, 2, 1), 1.234],
        [7, dt.date(2024, 2, 2), "2,5"],
    ):
        sheet.append(row)
    sheet["A4"].number_format = sheet["A5"].number_format = "000"
    book.save(path)
    expected = [["007", pd.Timestamp("2024-02-01"), 1.234], ["007", pd.Timestamp("2024-02-02"), 2.5]]
    assert brt.read_curves(path, **LONG).to_frame().values.tolist() == expected
    book.copy_worksheet(sheet)
    book.save(path)
    with pytest.raises(brt.DataError, match="sheet="):
        brt.read_curves(path, **LONG)
    assert brt.read_curves(path, **LONG, sheet="visits").names == ("ID", "Time", "Value")


def test_size_limits(tmp_path, monkeypatch):
    with (tmp_path / "large.csv").open("wb") as file:
        file.truncate(limits.MAX_FILE_BYTES + 1)
    with pytest.raises(brt.DataError, match="over the limit"):
        brt.read_curves(tmp_path / "large.csv", **LONG)
    monkeypatch.setattr(limits, "MAX_WORKBOOK_BYTES", 10_000)
    with zipfile.ZipFile(tmp_path / "packed.xlsx", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/sharedStrings.xml", " " * 20_000)
    with pytest.raises(brt.DataError, match="Unpacked bytes"):
        brt.read_curves(tmp_path / "packed.xlsx", **LONG)


def test_a_long_row_is_refused_where_pandas_would_start_a_chunk(read):
    rows = [f"{i // 10},{i % 10}.0,1.5" for i in range(2**18 + 5)]
    rows[2**18] = rows[2**18].replace("1.5", "1,5")
    with pytest.raises(brt.DataError, match="Row 262146 .* has 4 cells"):
        read("\n".join(["id,time,value", *rows]))
