"""What the reader asks, refuses and warns of, and how it joins files."""

import zipfile

import openpyxl
import pandas as pd
import pytest

from risk_rl.market.reading import PriceFileError, read_prices
from risk_rl.tables import limits

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture
def write(tmp_path):
    def write(*lines, name="prices.csv", encoding="utf-8"):
        (tmp_path / name).write_text("\n".join(lines), encoding=encoding)
        return tmp_path / name

    return write


def hours(values, first=0, date="2024-01-15", zone="Z"):
    return [f"{date} {first + n:02}:00{zone},{value}" for n, value in enumerate(values)]


def clock_times(prices):
    return list(prices.index.strftime("%H:%M"))


@pytest.mark.parametrize(
    ("lines", "question", "answer", "first"),
    [
        (["time,a,b", *hours(["1,2", "3,4"])], "price_column=.*'a', 'b'", {"price_column": "B"}, 2),
        (["time,price", *hours([1, 2], zone="")], "timezone=", {"timezone": "UTC"}, 1),
        (["time,price", *hours([1, 2], date="15/01/2024"), "15/01/2024 00:00Z,5"], "two", None, 0),
        (["time,price", *hours(['"1,234"', 950])], "decimal=", {"decimal": "."}, 1234),
        (
            ["time,node,price", *hours(["7,1.5", "7,2.5"]), *hours(["8,3.5", "8,4.5"])],
            "where=.*'node' is one of '7', '8'",
            {"where": {"NODE": "8.0"}},
            3.5,
        ),
        (
            ["date (UTC),hour,price", "2024-01-15,1,4", "2024-01-15,2,5"],
            "stamps=",
            {"stamps": "end"},
            4,
        ),
        (
            ["a,b,price", *(f"2024-01-15 0{h}:00,2024-01-15 0{h + 1}:00,{h}" for h in (0, 1))],
            "time_column=.*'a', 'b'",
            {"time_column": "a", "timezone": "UTC"},
            0,
        ),
    ],
)
def test_what_cannot_be_known_is_asked(write, lines, question, answer, first):
    path = write(*lines)
    with pytest.raises(PriceFileError, match=question) as error:
        read_prices(path)
    assert "prices.csv" in str(error.value)
    if answer:
        prices = read_prices(path, **answer)
        assert (prices.index[0], prices.iloc[0]) == (pd.Timestamp("2024-01-15", tz="UTC"), first)


def test_the_order_of_day_and_month_is_asked_unless_another_file_shows_it(write):
    unclear = write("time,price", *hours(range(24), date="12/02/2024"), name="a.csv")
    clear = write("time,price", *hours(range(24), date="13/02/2024"), name="b.csv")
    with pytest.raises(PriceFileError, match="dayfirst="):
        read_prices(unclear)
    assert read_prices(unclear, dayfirst=False).index[0].month == 12
    assert read_prices([unclear, clear]).index[0].month == 2


@pytest.mark.parametrize(
    ("lines", "options", "cause"),
    [
        ([], {}, "no table"),
        (["time,price"], {}, "no table"),
        (["<html>Try again, later</html>"], {}, "no table"),
        (["time,price", *hours(["n/e", "n/e"])], {}, "no price"),
        (["time,price", *hours([1, "about 2", 3])], {}, "row 3: 'about 2' is not a price"),
        (["time,price", *hours([1, 2, "inf"])], {}, "row 4: 'inf' is not a price"),
        (["time,price", *hours([1.5, '"2,5"'])], {}, "row 3.*decimal="),
        (["time,price", *hours(["1,5", "2,5"])], {}, "more cells than the header"),
        (
            ["time,price", *hours([1, 2, 3]), "2024-02-30 00:00Z,4"],
            {},
            "row 5 has a price but no time",
        ),
        (["time,price", *hours([1, 2])], {"price_column": "cost"}, "'time', 'price'"),
        (["time,node,price", *hours(["A,1", "B,2"])], {"where": {"node": "C"}}, "'A', 'B'"),
        (["time,price", *hours([1, 2])], {"timezone": "Mars/Base"}, "unknown timezone"),
        (["time,price é", *hours([1, 2])], {"encoding": "ascii"}, "encoding="),
        (
            ["time,price", *hours([1, 2, 3], date="2024-03-31", zone="")],
            {"timezone": "Europe/Berlin"},
            "row 4.*never show",
        ),
        (
            ["time,price", *(f"2024-10-27 0{h}:00,{n}" for n, h in enumerate((2, 0, 3, 1, 2)))],
            {"timezone": "Europe/Berlin"},
            "comes twice",
        ),
    ],
)
def test_an_unusable_file_is_refused_with_its_cause(write, lines, options, cause):
    with pytest.raises(PriceFileError, match=cause):
        read_prices(write(*lines), **options)


def test_missing_and_damaged_files_are_refused(tmp_path):
    with pytest.raises(PriceFileError, match="holds no CSV"):
        read_prices(tmp_path)
    with pytest.raises(PriceFileError, match="no such file"):
        read_prices(tmp_path / "cut.zip")
    (tmp_path / "cut.zip").write_bytes(b"PK\x03\x04" + bytes(50))
    with pytest.raises(PriceFileError, match=r"cut\.zip: cannot be read"):
        read_prices(tmp_path / "cut.zip")


def test_the_size_limit_counts_what_a_zip_unpacks_to(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "MAX_BYTES", 10_000)
    with zipfile.ZipFile(tmp_path / "inner.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("prices.csv", "0" * 10_001)
    with zipfile.ZipFile(tmp_path / "outer.zip", "w") as archive:
        archive.write(tmp_path / "inner.zip", "inner.zip")
    (tmp_path / "plain.csv").write_text("0" * 10_001)
    for name in ("inner.zip", "outer.zip", "plain.csv"):
        with pytest.raises(PriceFileError, match="size limit"):
            read_prices(tmp_path / name)


def test_a_stray_cell_in_a_workbooks_far_corner_is_refused(tmp_path):
    workbook = openpyxl.Workbook()
    workbook.active["A1"] = workbook.active["XFD10000"] = 1
    workbook.save(tmp_path / "prices.xlsx")
    with pytest.raises(PriceFileError, match="size limit"):
        read_prices(tmp_path / "prices.xlsx")


def test_where_picks_a_sheet(tmp_path):
    workbook = openpyxl.Workbook()
    for name, values in (("North", [1, 2]), ("South", [3, 4])):
        sheet = workbook.create_sheet(name)
        for line in ["time,price", *hours(values)]:
            sheet.append(line.split(","))
    workbook.save(tmp_path / "prices.xlsx")
    assert read_prices(tmp_path / "prices.xlsx", where={"sheet": "south"}).tolist() == [3, 4]


def test_overlapping_files_are_merged_if_they_agree(write, tmp_path):
    write("time,price", *hours([3, 4, 5], first=2), name="a.csv")
    write("time,price", *hours([1, 2, 3]), name="b.CSV")
    assert read_prices(str(tmp_path)).tolist() == [1, 2, 3, 4, 5]
    write("time,price", *hours([5.5, 6], first=4), name="c.csv")
    with pytest.raises(PriceFileError, match=r"5\.0 in .*a\.csv, row 4.*5\.5 in .*c\.csv, row 2"):
        read_prices(tmp_path)


def test_gaps_are_reported_and_left_open(write):
    path = write("time,price", *hours([1, "n/a", 3]), *hours([4, 5], first=5))
    with pytest.warns(UserWarning, match="3 missing intervals, the first at 2024-01-15 01:00"):
        prices = read_prices(path)
    assert clock_times(prices) == ["00:00", "02:00", "05:00", "06:00"]


def test_an_interval_that_ends_after_a_gap_keeps_its_length(write):
    path = write("hour ending,price", *hours([1, 2, 3], first=1), *hours([4], first=9))
    with pytest.warns(UserWarning, match="5 missing"):
        assert clock_times(read_prices(path)) == ["00:00", "01:00", "02:00", "08:00"]


def test_interval_ends_follow_a_change_of_resolution(write):
    edges = pd.date_range("2024-01-15", periods=9, freq="30min", tz="UTC")
    edges = edges.union(pd.date_range(edges[-1], periods=20, freq="5min"))
    prices = read_prices(write("end,price", *(f"{end},1" for end in edges[1:])))
    assert list(prices.index) == list(edges[:-1])


def test_unnamed_stamps_that_look_like_ends_draw_a_warning(write):
    path = write("time,price", *hours(range(23), first=1, zone=""), "2024-01-16 00:00,1")
    with pytest.warns(UserWarning, match="stamps='end'"):
        assert read_prices(path, timezone="UTC+1").index[0].hour == 1
    assert read_prices(path, timezone="UTC+1", stamps="end").index[0].hour == 0


@pytest.mark.parametrize(
    "lines",
    [
        ["time,price", *hours([1, 2])],
        ["time,price", *hours([1, 2], first=1, zone="+01:00")],
        ["time_utc,price", *hours([1, 2], zone="")],
        ["Time (CET/CEST),price", *hours([1, 2], first=1, zone="")],
        ["time,price", "UTC,EUR/MWh", *hours([1, 2], zone="")],
        ["All times are in UTC", "time,price", *hours([1, 2], zone="")],
        ["time,time zone,price", *hours(["UTC,1", "UTC,2"], zone="")],
    ],
)
def test_timezone_never_shifts_marked_stamps(write, lines):
    prices = read_prices(write(*lines), timezone="Asia/Tokyo")
    assert prices.index[0].isoformat() == "2024-01-15T09:00:00+09:00"


def test_prices_may_be_spelled_as_people_type_them(write):
    cells = ["(1.5)", "2.5-", "\u22123", "$4.25", "5 EUR/MWh", "6e1", '"1,007.5"', "-.5"]
    path = write("time,price", *hours(cells), "Total,1077")
    assert read_prices(path).tolist() == [-1.5, -2.5, -3, 4.25, 5, 60, 1007.5, -0.5]


def test_names_in_another_code_page_need_the_encoding(write):
    path = write("time,цена,объём", *hours(["1,7", "2,8"]), encoding="cp1251")
    with pytest.raises(PriceFileError, match="encoding="):
        read_prices(path, "цена")
    assert read_prices(path, "цена", encoding="cp1251").tolist() == [1, 2]


@pytest.mark.parametrize("spelling", ["{:02}:00", "{}"])
def test_a_zero_that_closes_a_day_is_hour_24(write, spelling):
    lines = [f"2024-01-15,{spelling.format(hour % 24)},{hour}" for hour in range(1, 25)]
    prices = read_prices(write("date,hour,price", *lines), timezone="UTC")
    assert list(prices.index) == list(pd.date_range("2024-01-15", periods=24, freq="h", tz="UTC"))
    assert prices.tolist() == list(range(1, 25))


def test_days_may_run_across_and_hours_down(write):
    path = write("Hour,2024-01-15,2024-01-16", *(f"{h},{h},{h + 24}" for h in range(1, 25)))
    prices = read_prices(path, timezone="UTC")
    assert list(prices.index) == list(pd.date_range("2024-01-15", periods=48, freq="h", tz="UTC"))
    assert prices.tolist() == list(range(1, 49))


def test_unnamed_columns_of_a_wide_table_are_not_hours(write):
    numbers = ";".join(map(str, range(1, 25)))
    path = write("Prices;15/01/2024", f";{numbers};", f"Spain;{numbers};", "Portugal" + ";7" * 24)
    assert read_prices(path, "Spain", timezone="UTC").tolist() == list(range(1, 25))


def test_hour_25_listed_after_hour_2_is_the_repeated_hour(write):
    order = [1, 2, 25, *range(3, 25)]
    path = write("date,hour,price", *(f"2024-11-03,{hour},{hour}" for hour in order))
    assert read_prices(path, timezone="America/Denver").tolist() == order
