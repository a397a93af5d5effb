"""Times in headers and in cells."""

import pandas as pd
import pytest

import bayes_rrt as brt

T, HOURS = pd.Timestamp, lambda hours: pd.Timedelta(hours=hours)


@pytest.fixture
def headers(read):
    def times(text, **options):
        count = len(text.split(","))
        rows = read(f"id,{text}\na,{','.join(map(str, range(count)))}\n", {"id": "id"}, **options)
        return [row[1] for row in sorted(rows, key=lambda row: row[2])]

    return times


@pytest.fixture
def cells(read):
    def times(*texts, **options):
        rows = read("id,time,value\n" + "".join(f'a,"{text}",{k}\n' for k, text in enumerate(texts)), **options)
        return [row[1] for row in sorted(rows, key=lambda row: row[2])]

    return times


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("Day -14,Day -7,Day -1", [-14, -7, -1]),
        ("D-7,D0,D+7", [-7, 0, 7]),
        ("day_-2,day_0,day_2", [-2, 0, 2]),
        ("week-1,week-2,week-4", [1, 2, 4]),
        ("t.1,t.2", [1, 2]),
        ("X.14,X.7,X0,X7.5", [-14, -7, 0, 7.5]),
        ("Day..14,Day..7,Day.1", [-14, -7, 1]),
        ("-2h,0h,24h,48 h", [-2, 0, 24, 48]),
        ("X0h,X2h", [0, 2]),
        ("30min,2h,1d", [HOURS(0.5), HOURS(2), HOURS(24)]),
        ("Day 1,Week 1", [HOURS(24), HOURS(168)]),
        ("6 months,1 year,2 years", [6, 12, 24]),
        ("X2020.10,X2020.11,X2021.01", [T("2020-10"), T("2020-11"), T("2021-01")]),
        ("X2020.01.17,X2020.02.02", [T("2020-01-17"), T("2020-02-02")]),
        ("X17.01.2020,X02.02.2020", [T("2020-01-17"), T("2020-02-02")]),
        ("Oct,Nov,Dec,Jan,Feb", [10, 11, 12, 13, 14]),
        ("Jul,Oct,Jan,Apr,Jul", [7, 10, 13, 16, 19]),
        ("Mar,Feb,Jan", [3, 2, 1]),
        ("Apr,Aug,Dec,Feb", [4, 8, 12, 2]),
        ("Jan 1,Jan 2", [1, 2]),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_headers(headers, text, expected):
    assert headers(text) == expected


@pytest.mark.parametrize(
    ("texts", "expected"),
    [
        (["Week 0", "Week 4"], [0, 4]),
        (["Day -1", "Day 1", "Day 0"], [-1, 1, 0]),
        (["Nov", "Dec", "Jan"], [11, 12, 13]),
        (["Mar", "Jun", "Jan", "Feb"], [3, 6, 1, 2]),
        (["05-Jan-72", "5JAN68", "Jan 5, 78"], [T("1972-01-05"), T("2068-01-05"), T("1978-01-05")]),
        (["05-Jan-72 10:30", "05JAN1972:10:30:00"], [T("1972-01-05 10:30")] * 2),
        (["2024-03-30 10:00:00 UTC+02:00", "2024-03-30 10:00 GMT+0200"], [T("2024-03-30 08:00Z")] * 2),
        (["Sat Mar 30 2024 10:00:00 GMT-0500 (EST)", "2024-03-30 10:00 UTC-5"], [T("2024-03-30 15:00Z")] * 2),
        (["23:30:00", "1900-01-01 00:30:00", "1900-01-02", "49:00"], [HOURS(h) for h in (23.5, 24.5, 48, 49)]),
        (["-0:15", "0:15"], [HOURS(-0.25), HOURS(0.25)]),
    ],
    ids=lambda value: str(value[0]),
)
def test_cells(cells, texts, expected):
    assert cells(*texts) == expected


@pytest.mark.parametrize(
    ("texts", "message"),
    [
        (["5 Jan", "7 Feb"], "year="),
        (["Jan 5 10:00", "Feb 7 10:00"], "year="),
        (["Oct-23", "Nov-23"], "year="),
        (["30/12", "02/01"], "year="),
        (["2024-03-30 10:00 CST", "2024-03-31 10:00 CST"], "offset"),
        (["Day-14", "Day-7", "Day-1"], "minus"),
        (["Week 1", "Visit 2"], "one unit"),
        (["Baseline", "Week 1", "Week 2"], "no number"),
    ],
    ids=lambda value: str(value[0]),
)
def test_what_is_ambiguous_is_refused(cells, texts, message):
    with pytest.raises(brt.DataError, match=message):
        cells(*texts)


def test_a_given_year_runs_over_the_new_year(cells, headers):
    expected = [T("2023-12-30"), T("2024-02-29")]
    assert cells("30/12", "29/02", year=2023) == headers("Dec 30,Feb 29", year=2023) == expected


def test_decimals_that_are_months(cells):
    with pytest.warns(brt.DataWarning, match="read as months"):
        assert cells("2020.09", "2020.10", "2021.01")[1] == T("2020-10")
    assert cells("2020.08", "2020.17", "2020.25")[1] == 2020.17


def test_serial_dates(read):
    text, names = "id,visit_date,value\na,45000,1\na,45001.5,2\n", {"id": "id", "time": "visit_date", "value": "value"}
    with pytest.warns(brt.DataWarning, match="serial_dates=True"):
        assert read(text, names)[0][1] == 45000
    assert read(text, names, serial_dates=False)[0][1] == 45000
    assert [row[1] for row in read(text, names, serial_dates=True)] == [T("2023-03-15"), T("2023-03-16 12:00")]
