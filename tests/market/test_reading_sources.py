"""Every kind of source gives the same series, and nothing that may mislead goes unsaid."""

import io
import json
import re
import zipfile

import numpy as np
import pandas as pd
import pytest

from risk_rl.market import PriceFileError, read_prices

pytestmark = pytest.mark.filterwarnings("error")
STARTS = pd.date_range("2024-03-30 20:00", periods=30, freq="h", tz="Europe/Berlin").as_unit("us")
PRICES = pd.Series(np.random.default_rng(0).normal(50, 90, 30).round(3), STARTS, name="spot price")
FRAME = PRICES.rename_axis("start").reset_index().assign(node="A")


def assert_true(found, truth=PRICES):
    assert [time.isoformat() for time in found.index] == [time.isoformat() for time in truth.index]
    assert (found.tolist(), found.name) == (truth.tolist(), truth.name)


def read(*lines, **options):
    return read_prices(io.StringIO("\n".join(lines)), **options)


def service(path):
    records = [{"from": t.isoformat(), "spot price": x} for t, x in PRICES.items()]
    path.write_text(json.dumps({"links": [{"next": None}], "result": {"data": records}}))


WRITERS = {
    **{f"a.csv.{x}": FRAME.to_csv for x in ("gz", "bz2", "xz", "zip")},
    "a.parquet": PRICES.to_frame().to_parquet,
    "records.json.gz": lambda path: FRAME.to_json(path, orient="records", date_format="iso"),
    "a.jsonl": lambda path: FRAME.to_json(path, orient="records", lines=True, date_format="iso"),
    "columns.json": lambda path: FRAME.to_json(path, date_format="iso"),
    "index.json": lambda path: PRICES.to_frame().to_json(path, date_format="iso"),
    "split.json": lambda path: PRICES.to_frame().to_json(path, orient="split", date_format="iso"),
    "service.json": service,
}


@pytest.mark.parametrize("name", WRITERS)
def test_a_format_by_its_path_its_folder_or_an_open_file(name, tmp_path):
    WRITERS[name](tmp_path / name)
    with open(tmp_path / name, "rb") as file:
        for source in (tmp_path / name, tmp_path, file, file):
            assert_true(read_prices(source, timezone="Europe/Berlin"))


def test_series_and_frames_keep_their_zone():
    both = pd.concat([FRAME, FRAME.assign(node="B", **{"spot price": 1})])
    assert_true(read_prices(PRICES[::-1]))
    assert_true(read_prices([PRICES[:9], FRAME[5:]]))
    assert_true(read_prices(both.set_index(["node", "start"]), where={"node": "A"}))
    assert_true(read_prices(PRICES.tz_localize(None), timezone="Europe/Berlin"))
    assert read_prices(PRICES.rename(None)).name == "price"
    assert read_prices(PRICES).index.tz == STARTS.tz


@pytest.mark.parametrize(
    ("content", "name"), [(b"<?xml version='1.0'?><a/>", "XML"), (b"%PDF-1.4", "PDF")]
)
def test_a_format_that_is_not_read_is_named(content, name):
    with pytest.raises(PriceFileError, match=f"{name}.*pass the DataFrame"):
        read_prices(io.BytesIO(content))


def test_whatever_a_folder_or_a_zip_holds_is_read_or_named(tmp_path):
    (tmp_path / "older").mkdir()
    (tmp_path / "b.dat").touch()
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        archive.writestr("a.csv", FRAME.to_csv())
        archive.writestr("c.xml", "<?xml?>")
    with pytest.warns(UserWarning, match="Skipped") as seen:
        assert_true(read_prices(tmp_path, timezone="Europe/Berlin"))
    said = "".join(str(warning.message) for warning in seen)
    assert all(name in said for name in ("older", "b.dat", "c.xml"))


def test_days_stay_local_where_only_offsets_or_another_column_tell():
    halves = [io.StringIO(part.to_csv()) for part in (PRICES[:5], PRICES[9:], PRICES[5:9])]
    with pytest.warns(UserWarning, match="timezone="):
        assert_true(read_prices(halves))
    rows = [f"2022-07-01 0{h + 5}:00,2022-07-01 0{h}:00,{h}" for h in range(3)]
    assert read("UTC,Central Time,price", *rows).index[0].isoformat() == "2022-07-01T00:00:00-05:00"
    with pytest.warns(UserWarning, match="cut in UTC. Pass timezone="):
        read("Datetime (UTC),Datetime (Local),price", *rows)


@pytest.mark.parametrize(
    ("header", "cell"), [("EUR/kWh", "0.25"), ("price", "0.25 EUR/kWh"), ("price,unit", "0.25,kWh")]
)
def test_prices_per_kwh_are_noticed_and_converted_on_request(header, cell):
    lines = [f"time,{header}", *(f"2024-01-15 0{h}:00Z,{cell}" for h in range(2))]
    with pytest.warns(UserWarning, match="unit='kWh'"):
        assert read(*lines).tolist() == [0.25] * 2
    assert read(*lines, unit="kWh").tolist() == [250] * 2


def test_a_choice_between_day_ahead_and_real_time_is_not_silent():
    lines = ["datetime_beginning_ept,total_lmp_rt,total_lmp_da"]
    lines += [f"1/15/2017 {h}:00:00 AM,1.5,2.5" for h in (1, 2)]
    with pytest.warns(UserWarning, match="price_column= one of 'total_lmp_da', 'total_lmp_rt'"):
        assert read(*lines).name == "total_lmp_da"
    assert read(*lines, price_column="total_lmp_rt").tolist() == [1.5, 1.5]


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("MTU (UTC)", "{0:%d.%m.%Y %H:%M} - {1:%d.%m.%Y %H:%M}"),
        ("Day (UTC),Hours", "{0:%F},{0:%H:%M}-{1:%H:%M}"),
        ("Day (UTC),Hours", "{0:%F},{0:%H} - {1:%H}"),
        ("Day (UTC),From,To", "{0:%F},{0:%H:%M},{1:%H:%M}"),
        ("start,end", "{0},{1}"),
    ],
)
@pytest.mark.parametrize("edges", [[0, 1, *range(5, 22), 24], range(0, 25, 4)])
def test_a_row_prices_every_hour_of_its_range(header, row, edges):
    times = [pd.Timestamp("2024-05-13", tz="UTC") + pd.Timedelta(hours=h) for h in edges]
    rows = [f"{row.format(*times[i : i + 2])},{edges[i]}" for i in range(len(edges) - 1)]
    found = read(f"{header},Price", *rows)
    assert found.index.hour.tolist() == [*range(24)]
    assert found.tolist() == np.repeat(edges[:-1], np.diff(edges)).tolist()


@pytest.mark.parametrize(("choice", "kept"), [("first", 7), ("last", 2), ("mean", 4.5)])
def test_rows_that_conflict(choice, kept):
    lines = ["time,price", *(f"2024-01-15 0{h}:00Z,{x}" for h, x in ((0, 1), (1, 7), (1, 2)))]
    with pytest.raises(PriceFileError, match="conflicts="):
        read(*lines)
    assert read(*lines, conflicts=choice).tolist() == [1, kept]


def test_one_wrong_offset_is_mended_with_a_warning():
    rows = [f"2022-02-27T0{h}:00+0{int(h != 2)}:00,{h}" for h in range(5)]
    with pytest.warns(UserWarning, match="row 4 has another UTC offset"):
        assert read("time,price", *rows).index.hour.tolist() == [*range(5)]


def test_garbled_names_suggest_the_encoding():
    text = "日付,東京,関西\n2024-01-15 00:00Z,1,2\n2024-01-15 01:00Z,3,4"
    with pytest.raises(PriceFileError, match="encoding="):
        read_prices(io.BytesIO(text.encode("cp932")))


def test_spps_daily_file_and_iesos_current_one():
    rows = [f"11/13/2024 00:{m:02}:00,11/13/2024 06:{m:02}:00,{m}" for m in (5, 10)]
    found = read("Interval,GMT Interval,LMP", *rows)
    assert found.index[0].isoformat() == "2024-11-13T00:00:00-06:00"
    title = "CREATED AT 2025/07/14 12:31:05 FOR 2025/07/15"
    rows = [f"3,{i},HUB,{i}.5,0.1" for i in range(1, 13)]
    found = read(title, "Delivery Hour,Interval,Pricing Location,LMP,Energy Loss Price", *rows)
    assert [*found.index] == [*pd.date_range("2025-07-15 02:00-05:00", periods=12, freq="5min")]


def test_iso_new_englands_workbook(tmp_path):
    path, hours = tmp_path / "smd.xlsx", np.arange(1, 25)
    notes = [
        ["Station", "Code", "Weight", "Height"],
        ["North", "N", 0.5, 7],
        ["South", "S", 0.5, 9],
    ]
    with pd.ExcelWriter(path) as workbook:
        pd.DataFrame(notes).to_excel(workbook, sheet_name="Notes", header=False, index=False)
        for i, zone in enumerate(("ME", "NH")):
            columns = {"Hr_End": hours, "DA_LMP": 9.5, "RT_LMP": hours + i, "Dry_Bulb": 30 + i}
            sheet = pd.DataFrame({"Date": pd.Timestamp("2023-03-12"), **columns})
            sheet.to_excel(workbook, sheet_name=zone, index=False)
    with pytest.raises(PriceFileError, match=r"sheet 'ME'.*one of 'DA_LMP', 'RT_LMP'\.$"):
        read_prices(path)
    with pytest.raises(PriceFileError, match=r"where=: 'sheet' is one of 'ME', 'NH'\.$"):
        read_prices(path, "RT_LMP")
    found = read_prices(path, "RT_LMP", {"sheet": "ME"})
    assert (found.tolist(), found.index[1].hour) == ([1, *range(3, 25)], 1)


def test_no_table_of_a_json_file_is_dropped_or_mistaken():
    def rows(part, name="spot price"):
        return [{"time": t.isoformat(), name: x} for t, x in part.items()]

    def read_json(content, **options):
        return read_prices(io.StringIO(json.dumps(content)), **options)

    days = {"timezone": "Europe/Berlin", "today": rows(PRICES[:9]), "tomorrow": rows(PRICES[9:])}
    assert_true(read_json(days))
    assert_true(read_json({"included": [{"attributes": days}]}))
    with pytest.warns(UserWarning, match=r"Skipped.*'load'"):
        assert_true(read_json(days | {"load": rows(PRICES, "value")}))
    with pytest.warns(UserWarning, match="unit='kWh'"):
        read_json(days | {"unit": "ct/kWh"})
    with pytest.raises(PriceFileError, match="'sheet' is one of 'da', 'rt'"):
        read_json({"da": rows(PRICES[:4]), "rt": rows(2 * PRICES[:4])})
    with pytest.raises(PriceFileError, match=r"'today'.*'tomorrow'"):
        read_json(days, where={"sheet": "yesterday"})
    by_time = {t.isoformat(): x for t, x in PRICES.items()}
    assert_true(read_json(by_time, timezone="Europe/Berlin"), PRICES.rename("price"))


@pytest.mark.parametrize(
    ("header", "column"),
    [("Day Ahead,Load", "Day Ahead"), ("Day-ahead (EUR/MWh),RT", None), ("Temple,Houston", None)],
)
def test_a_price_column_is_not_passed_over_for_its_name(header, column):
    lines = [f"time,{header}", *(f"2024-01-15 0{h}:00Z,1,2" for h in range(2))]
    if column:
        assert read(*lines).name == column
        assert read_prices(PRICES.rename("hourly")).name == "hourly"
    else:
        with pytest.raises(PriceFileError, match=re.escape(header.replace(",", "', '"))):
            read(*lines)


@pytest.mark.parametrize("zone", [STARTS.tz, None])
def test_a_range_across_a_clock_change_has_its_true_length(zone):
    edges = pd.date_range("2024-03-31", periods=9, freq="15min", tz=STARTS.tz)
    shown = edges if zone else edges.tz_localize(None)
    frame = pd.DataFrame({"start": shown[:-1], "end": shown[1:], "price": 1.5})
    assert [*read_prices(frame, timezone="Europe/Berlin").index] == [*edges[:-1]]


@pytest.mark.parametrize("lost", [(1, 3), (20, 22)])
def test_two_gaps_are_no_change_of_step(lost):
    ends = pd.date_range("2024-01-15 00:05", periods=24, freq="5min", tz="UTC").delete([*lost])
    with pytest.warns(UserWarning, match="2 missing"):
        found = read_prices(pd.DataFrame({"interval end": ends, "price": 1.5}))
    assert [*found.index] == [*ends - pd.Timedelta(minutes=5)]


def test_a_file_that_where_leaves_out_is_named():
    with pytest.warns(UserWarning, match="no row matches"):
        read_prices([io.StringIO(FRAME.assign(node="B").to_csv()), FRAME], where={"node": "A"})
