"""Any table that we write in a supported style reads back the same."""

import csv
import io
import zipfile
from datetime import timedelta

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from risk_rl.market.reading import read_prices

pytestmark = pytest.mark.filterwarnings("error")

DAYS = [  # clock changes, a leap day and a new year
    ("America/New_York", "2023-03-11"),
    ("America/New_York", "2023-11-04"),
    ("Europe/Berlin", "2023-03-25"),
    ("Europe/Dublin", "2023-10-28"),
    ("Australia/Adelaide", "2023-04-01"),
    ("America/Santiago", "2023-04-01"),
    ("Asia/Kolkata", "2024-02-28"),
    ("UTC", "2023-12-31"),
]
DATES = ["%Y-%m-%d", "%Y/%m/%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%y", "%d-%b-%Y", "%B %d, %Y"]
TIMES = ["%H:%M", "%H:%M:%S", "%I:%M %p"]


def time_cells(style, start, end, date, time):
    """A row's cells that say when it is, by the name of their column."""
    if style == "offset":
        return {"time": start.isoformat()}
    if style == "utc":
        return {"Time (UTC)": start.tz_convert("UTC").strftime(f"{date} {time}")}
    if style == "start":
        return {"Timestamp": start.strftime(f"{date} {time}")}
    if style == "end":
        return {"Interval Ending": end.strftime(f"{date} {time}")}
    if style == "range":
        return {"Delivery": " - ".join(edge.strftime(f"{date} {time}") for edge in (start, end))}
    if style == "period":
        period = (start - start.normalize()) // (end - start) + 1
        return {"Date": start.strftime(date), "Period": period}
    if style == "to 24:00":
        minutes = start.hour * 60 + start.minute + (end - start) // timedelta(minutes=1)
        return {"Date": start.strftime(date), "End": f"{minutes // 60:02}:{minutes % 60:02}"}
    return {"Date": start.strftime(date), "Time": start.strftime(time)}


def workbook_bytes(rows):
    workbook, data = openpyxl.Workbook(), io.BytesIO()
    for row in rows:
        workbook.active.append(row)
    workbook.save(data)
    return data.getvalue()


def text_bytes(rows, draw):
    marks = draw(st.sampled_from([",.", ".,", " ,", "'."]))
    grouping = draw(st.sampled_from(["", ","]))

    def spell(cell):
        if not isinstance(cell, float):
            return cell
        return f"{cell:{grouping}.2f}".translate(str.maketrans(",.", marks))

    text = io.StringIO()
    csv.writer(
        text,
        delimiter=draw(st.sampled_from(",;\t|")),
        lineterminator=draw(st.sampled_from(["\n", "\r\n", "\r"])),
        quoting=draw(st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL])),
    ).writerows(map(spell, row) for row in rows)
    encodings = ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"]
    return text.getvalue().encode(draw(st.sampled_from(encodings)))


@settings(max_examples=80, derandomize=True, deadline=None, database=None)
@given(st.data())
def test_a_table_reads_back_the_same(tmp_path_factory, data):
    draw = data.draw
    zone, day = draw(st.sampled_from(DAYS))
    step = draw(st.sampled_from(["60min", "30min", "15min"]))
    edges = pd.date_range(day, pd.Timestamp(day) + timedelta(days=2), freq=step, tz=zone)
    rng = np.random.default_rng(draw(st.integers(0, 99)))
    prices = rng.normal(50, 900, len(edges) - 1).round(2).tolist()
    styles = ["offset", "utc", "start", "end", "range", "period", "to 24:00", "apart"]
    style, date, time = (draw(st.sampled_from(choices)) for choices in (styles, DATES, TIMES))
    records = [
        {**time_cells(style, start, end, date, time), "Zone": name, "Price €": value, "Load": 7.5}
        for start, end, price in zip(edges[:-1], edges[1:], prices, strict=True)
        for name, value in (("Süd", price), ("Nord", 1.25))
    ]
    if style in ("offset", "utc") and draw(st.booleans()):
        rng.shuffle(records)
    elif draw(st.booleans()):
        records.reverse()
    names = draw(st.permutations(list(records[0])))
    case = draw(st.sampled_from([str, str.upper, str.lower]))
    rows = draw(st.sampled_from([[], [["Prices"], []], [["Exported", "2024-05-06"], ["By", "me"]]]))
    rows = [*rows, [case(name) for name in names]]
    if draw(st.booleans()):
        rows.append(["EUR/MWh" * (name == "Price €") for name in names])
    rows += [[record[name] for name in names] for record in records]
    rows.insert(len(rows) - draw(st.integers(0, 50)), [])
    content = workbook_bytes(rows) if draw(st.integers(0, 5)) == 5 else text_bytes(rows, draw)
    path = tmp_path_factory.mktemp("style") / "prices"
    if draw(st.booleans()):
        with zipfile.ZipFile(path, "w") as archive:
            archive.writestr("folder/prices.csv", content)
    else:
        path.write_bytes(content)

    found = read_prices(path, "Price €", {"Zone": "Süd"}, zone)

    assert [time.isoformat() for time in found.index] == [time.isoformat() for time in edges[:-1]]
    assert found.tolist() == prices


@pytest.mark.parametrize("apart", [False, True])
def test_a_workbook_may_hold_real_dates_and_times(tmp_path, apart):
    starts = pd.date_range("2024-01-02", periods=48, freq="h")
    if apart:
        rows = [[s.date(), timedelta(hours=s.hour + 1), n / 8] for n, s in enumerate(starts)]
    else:
        rows = [[s.to_pydatetime(), None, n / 8] for n, s in enumerate(starts)]
    path = tmp_path / "prices.xlsx"
    path.write_bytes(workbook_bytes([["Date", "Hour", "Price"], *rows]))
    prices = read_prices(path, timezone="UTC")
    assert list(prices.index) == list(starts.tz_localize("UTC"))
    assert prices.tolist() == [n / 8 for n in range(48)]
