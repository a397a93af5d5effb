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
        (["Week 1", "Visit 2"], "not in the unit"),
        (["Screening", "Week 1", "Week 2"], "no number"),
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


@pytest.mark.parametrize(
    ("texts", "times"),
    [
        ("hba1c_0|hba1c_3|hba1c_12", [0, 3, 12]),
        ("hba1c_baseline|hba1c_3mo|hba1c_1y", [0, 3, 12]),
        ("m0_phq9|m6_phq9|m12_phq9", [0, 6, 12]),
        ("cd4.0|cd4.6|cd4.12", [0, 6, 12]),
        ("t0.25|t0.5|t0.75", [0.25, 0.5, 0.75]),
        ("PM2.5 day -1|PM2.5 day 1|PM2.5 day 2.5", [-1, 1, 2.5]),
        ("baseline_arm_1|week_2_arm_1|week_4_arm_2", [0, 2, 4]),
        ("2001 [YR2001]|2002 [YR2002]|2010 [YR2010]", [2001, 2002, 2010]),
        ("X2001..YR2001.|X2002..YR2002.", [2001, 2002]),
        ("Baseline|Month 3|Month 12", [0, 3, 12]),
        ("BASELINE|Week 8", [0, 8]),
        ("BL|3|6", [0, 3, 6]),
        ("Baseline (Day 1)|Baseline (Day 8)", [1, 8]),
        ("Baseline|30min|2h", pd.to_timedelta([0, 30, 120], unit="min").tolist()),
    ],
)
def test_visits_with_several_numbers_or_none(cells, headers, texts, times):
    assert cells(*texts.split("|")) == headers(",".join(texts.split("|"))) == times
    frame = {"id": 1, "time": texts.split("|"), "value": 1.0}
    assert brt.Curves.from_frame(frame).to_frame()["time"].tolist() == times


@pytest.mark.parametrize("other", ["age_baseline", "sbp_3", "Screening", "hba1c_final", "q2"])
def test_other_columns_do_not_pass_for_visits(headers, other):
    with pytest.warns(brt.DataWarning, match=f"Left out the columns '{other}'.*time_labels="):
        assert headers(f"hba1c_3,hba1c_6,hba1c_9,{other}") == [3, 6, 9]


@pytest.mark.parametrize(
    "texts",
    [
        ["Cycle 1 Day 1", "Cycle 1 Day 8", "Cycle 2 Day 1"],
        ["Baseline", "2001", "2002"],
        ["Post-baseline", "Week 2", "Week 4"],
    ],
)
def test_labels_with_no_clear_time_are_refused(cells, texts):
    with pytest.raises(brt.DataError, match="time_labels="):
        cells(*texts)


@pytest.mark.parametrize(
    ("texts", "labels", "times"),
    [
        (["Screening", "Baseline", "Day 7"], {"screening": -14}, [-14, 0, 7]),
        (["Baseline", "Day 7"], {"Baseline": 1}, [1, 7]),
        (["pre", "post"], {"pre": 0, "post": 1.5, "absent": 9}, [0, 1.5]),
        (["1", "2", "3"], {1: 0, 2: 14, 3.0: 28}, [0, 14, 28]),
        (["pre", "30min", "2h"], {"pre": pd.Timedelta("-1h")}, pd.to_timedelta(["-1h", "30min", "2h"]).tolist()),
        (
            ["entry", "2024-02-03"],
            {"entry": pd.Timestamp("2024-01-01")},
            pd.to_datetime(["2024-01-01", "2024-02-03"]).tolist(),
        ),
    ],
)
def test_time_labels(cells, headers, texts, labels, times):
    assert cells(*texts, time_labels=labels) == headers(",".join(texts), time_labels=labels) == times
    frame = {"id": 1, "time": texts, "value": 1.0}
    assert brt.Curves.from_frame(frame, time_labels=labels).to_frame()["time"].tolist() == times


def test_time_counts_from_the_first_observation_of_any_outcome(read):
    frame = pd.DataFrame({"id": [1, 1, 1, 2, 2], "time": [3, 5, 9, 20, 21], "a": [None, None, 1, 2, 3]})
    with pytest.warns(brt.DataWarning, match="Dropped 1"):
        curves = brt.Curves.from_frame(frame.assign(b=[None, 1, None, None, 4]), value=["a", "b"], origin="first")
    assert curves.times.tolist() == [4, 0, 0, 1, 1]
    rows = read("id,time,value\n1,2020-03-01,1\n1,2020-02-27,1\n2,2024-01-01,1\n", origin="first")
    assert [row[1] for row in rows] == pd.to_timedelta([0, 3, 0], unit="D").tolist()
    with pytest.raises(brt.DataError, match="origin"):
        brt.Curves.from_frame(frame, value="a", origin="last")
