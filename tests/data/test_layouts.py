"""Tables as instruments, R and spreadsheets lay them out, and the formats they come in."""

import bz2
import datetime as dt
import gzip
import io
import lzma
import sys
import zipfile

import openpyxl
import pandas as pd
import pytest

import bayes_rrt as brt
from bayes_rrt import limits

PLAIN = "id,time,value\n7,0,5.1\n7,1,5.5\n8,0,4.9\n"
ROWS = [[7, 0, 5.1], [7, 1, 5.5], [8, 0, 4.9]]
FRAME = pd.DataFrame(ROWS, columns=["id", "time", "value"])
BY_TIME, QUARTER = {"time": "Time"}, pd.Timedelta(minutes=15)


@pytest.mark.parametrize(
    "content",
    [
        "id  time value\n 7   0    5.1 \n 7 \t 1    5.5\n 8   0    4.9\n",
        "# id time value err\n7 0 5.1 0.1\n7 1 5.5 0.1\n8 0 4.9 0.2\n",
        '# A 5" dish\n# id,time,value\n# are the columns\n' + PLAIN.replace("8,", "# second plate\n8,"),
        '"id"\t"time"\t"value"\n"1"\t7\t0\t5.1\n"2"\t7\t1\t5.5\n"3"\t8\t0\t4.9\n',
        '"id"\t"time"\t"value"\t"note"\n"1"\t7\t0\t5.1\t""\n"2"\t7\t1\t5.5\t""\n"5"\t8\t0\t4.9\t""\n',
        '"id" "time" "value"\n"a" 7 0 5.1\n"b" 7 1 5.5\n"c" 8 0 4.9\n',
        PLAIN.replace("\n", ",\n").replace("value,", "value"),
    ],
    ids=lambda content: ascii(content[:16]),
)
def test_spaces_comments_and_row_names(read, content):
    assert read(content) == ROWS


def test_a_commented_row_is_left_out_aloud_but_ids_may_all_begin_so(read):
    with pytest.warns(brt.DataWarning, match=r"1 row marked as a comment by # \(5\)"):
        assert read(PLAIN + "#7,2,99\n") == ROWS
    assert [row[0] for row in read(PLAIN.replace("\n7", "\n#7").replace("\n8", "\n#8"))] == ["#7", "#7", "#8"]


def test_an_empty_cell_between_spaces_is_refused(read):
    with pytest.raises(brt.DataError, match="Row 3.*write NA"):
        read("id time value err\n7 0 5.1 0.1\n7 1     0.1\n")


def test_an_unnamed_first_column(read):
    text = '"","X1","X2"\n"a",1,2\n"b",2,3\n'
    for names in ({"id": "id"}, {}):
        with pytest.raises(brt.DataError, match="columns are 'X1', 'X2'.*id=''"):
            read(text, names)
    assert read(text, {"id": ""})[:2] == read(text.replace('"",', ""), {"id": ""})[:2] == [["a", 1, 1], ["a", 2, 2]]


def test_a_preamble_and_a_choice_of_columns(read):
    text = "Date,1/2/2024,,\nTime,1:05:58 PM,,\n,,,\n,Time,Temp 600,A1\n,0:15:00,28,0.09\n"
    assert read(text, BY_TIME) == [["A1", QUARTER, 0.09], ["Temp 600", QUARTER, 28]]
    assert read(text, BY_TIME, columns=["A1"]) == [["A1", QUARTER, 0.09]]
    with pytest.raises(brt.DataError, match="no column 'A2' for columns="):
        read(text, BY_TIME, columns=["A2"])


def test_headers_of_several_rows(read):
    above = "\tw1\tw2\n\tknee\tknee\nTime\tY\tY\n1\t3.0\t4.0\n"
    below = PLAIN.replace("value\n", "value\n,days,kg\n")
    with pytest.raises(brt.DataError, match="header_rows="):
        read(below)
    with pytest.warns(brt.DataWarning, match="header_rows="):
        assert read(above, BY_TIME) == [["Y (1)", 1, 3], ["Y (2)", 1, 4]]
    assert read(above, BY_TIME, header_rows=3) == [["w1 knee Y", 1, 3], ["w2 knee Y", 1, 4]]
    assert read(below, header_rows=2) == ROWS


@pytest.mark.parametrize(("cell", "code"), [("-9999.0", "-9999"), ("-9999", -9999.0), ("-9.999e3", ["x", -9999])])
def test_a_numeric_code_matches_however_it_is_spelled(read, cell, code):
    with pytest.warns(brt.DataWarning, match="Dropped 1"):
        assert read(f"{PLAIN}8,1,{cell}\n", missing=code) == ROWS


def test_an_id_of_several_columns(read):
    text = "site,year,time,value\na,2020,0,1\na,2021,0,2\n"
    for id in (["site", "year"], "site,year"):
        assert read(text, {"id": id, "time": "time", "value": "value"}) == [[("a", 2020), 0, 1], [("a", 2021), 0, 2]]


def saved(rows, change=lambda book: None):
    book, stream = openpyxl.Workbook(), io.BytesIO()
    for row in rows:
        book.active.append(row)
    change(book)
    book.save(stream)
    return stream.getvalue()


def test_merged_cells_formulas_and_hidden_sheets(read):
    rows = [["id", "time", "value"], *ROWS]
    assert read(saved(rows, lambda book: book.active.merge_cells("A2:A3"))) == ROWS
    with pytest.raises(brt.DataError, match="row 5, column 'value' holds '=C4\\*2', a formula that was never"):
        read(saved([*rows, [8, 1, "=C4*2"]]))
    assert read(saved([[*row, "=1+1"] for row in rows])) == ROWS

    def hide_a_copy(book):
        copy = book.copy_worksheet(book.active)
        copy.title, copy.sheet_state, copy["C2"] = "old", "hidden", 0

    assert read(saved(rows, hide_a_copy)) == ROWS
    assert read(saved(rows, hide_a_copy), sheet="old")[0][2] == 0


def test_a_workbooks_clock_past_24_hours(read):
    def as_clock(book):
        for cell in book.active["A"][1:]:
            cell.number_format = "h:mm:ss"

    rows = read(saved([["Time", "A1"], [0.5, 1], [1.0, 2], [1.5, 3], [2.0, 4]], as_clock), BY_TIME)
    assert [row[1] for row in rows] == [dt.timedelta(hours=hours) for hours in (12, 24, 36, 48)]


def zipped(content, *others):
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, "w", zipfile.ZIP_DEFLATED) as archive:
        for name in ("folder/data.csv", "__MACOSX/._data.csv", *others):
            archive.writestr(name, content)
    return stream.getvalue()


@pytest.mark.parametrize("pack", [gzip.compress, bz2.compress, lzma.compress, zipped], ids=lambda f: f.__module__)
def test_compressed_files(read, pack, monkeypatch):
    assert read(pack(PLAIN.encode())) == ROWS
    with pytest.raises(brt.DataError, match="cut short|not a readable"):
        read(pack(PLAIN.encode())[:-12])
    monkeypatch.setattr(limits, "MAX_FILE_BYTES", 5000)
    with pytest.raises(brt.DataError, match="Unpacked bytes"):
        read(pack(bytes(20_000)))


def test_an_archive_of_several_files(read):
    with pytest.raises(brt.DataError, match="'other.csv'.*sheet="):
        read(zipped(PLAIN, "other.csv"))
    assert read(zipped(PLAIN, "other.csv"), sheet="data.csv") == ROWS


@pytest.mark.parametrize("kind", ["parquet", "dta", "old.dta", "sav", "xpt"])
def test_files_with_typed_columns(read, tmp_path, kind):
    import pyreadstat

    path = tmp_path / f"source.{kind}"
    {
        "parquet": lambda: FRAME.set_index("id").to_parquet(path),
        "dta": lambda: FRAME.to_stata(path, version=118),
        "old.dta": lambda: FRAME.to_stata(path, version=114),
        "sav": lambda: pyreadstat.write_sav(FRAME, str(path)),
        "xpt": lambda: pyreadstat.write_xport(FRAME.assign(note="x" * 80), str(path), file_format_version=5),
    }[kind]()
    assert read(path.read_bytes(), suffix=path.suffix) == ROWS
    with pytest.raises(brt.DataError, match="not a readable"):
        read(path.read_bytes()[:200], suffix=path.suffix)


def test_a_missing_extra_is_named(read, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    with pytest.raises(brt.DataError, match=r"\[parquet\]"):
        read(b"PAR1\0\0")


@pytest.mark.parametrize("content", [b"%PDF-1.4\n\0\x01\xff\xfe", bytes(range(256)), b"\0\0\x01\xd8" * 99], ids=len)
def test_an_unknown_binary_file_is_not_told_to_set_an_encoding(read, content):
    with pytest.raises(brt.DataError, match="binary file") as caught:
        read(content)
    assert "encoding" not in str(caught.value)
