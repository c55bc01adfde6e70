"""Dates and hours are never guessed against the file, and the right table is taken from JSON."""

import io
import json

import pandas as pd
import pytest

from risk_rl.market import PriceFileError, read_prices

pytestmark = pytest.mark.filterwarnings("error")


@pytest.mark.parametrize(
    ("name", "title", "dates", "first"),
    [
        ("20251001.csv", "", ["01/10/2025"], "2025-10-01"),
        ("da_2025-01-10_v2.csv", "", ["01/10/2025"], "2025-01-10"),
        ("da_202501101200.csv", "", ["01/10/2025"], "2025-01-10"),
        ("a_01_10_2025_01_10_2025.csv", "Issued 30/09/2025", ["01/10/2025"], "2025-10-01"),
        ("a.csv", "Issued 12/31/2024", ["01/10/2025"], "2025-01-10"),
        ("a_01_10_2025_01_10_2025.csv", "", ["01/10/2025"], None),
        ("id_7720250110.csv", "", ["01/10/2025"], None),
        ("a_2025_0_1_10.csv", "", ["01/10/2025"], None),
        ("20250110.csv", "Issued 30/09/2025", ["01/10/2025"], None),
        ("20250110.csv", "", ["01/10/2025", "02/10/2025"], None),
    ],
)
def test_the_order_of_day_and_month_needs_evidence_that_agrees(name, title, dates, first, tmp_path):
    rows = [f"{date} {hour:02}:00Z,{hour}" for date in dates for hour in range(24)]
    (tmp_path / name).write_text("\n".join([title, "time,price", *rows]))
    if first is None:
        with pytest.raises(PriceFileError, match="dayfirst="):
            read_prices(tmp_path / name)
    else:
        assert read_prices(tmp_path / name).index[0] == pd.Timestamp(first, tz="UTC")


def test_the_day_of_an_export_is_not_the_day_of_its_prices():
    lines = ["Exported,2024-05-06", "hour,price", *(f"{hour},5.5" for hour in range(1, 25))]
    with pytest.raises(PriceFileError, match="no column holds dates"):
        read_prices(io.StringIO("\n".join(lines)), timezone="UTC")


def hours_of(day_lengths, spelling):
    rows = [
        f"{day};{spelling.format(h, h + 1)}" for day, n in day_lengths.items() for h in range(n)
    ]
    return io.StringIO("\n".join(["Dia;Hora;Price", *(f"{x};{i},5" for i, x in enumerate(rows))]))


@pytest.mark.parametrize(
    "spelling", ["{:02}-{:02}", "{:02}:00 - {:02}:00", "{}:00-{}:00", "{:02}:00"]
)
@pytest.mark.parametrize(
    "days",
    [
        {"2021-10-30": 24, "2021-10-31": 25, "2021-11-01": 24},
        {"2021-03-27": 24, "2021-03-28": 23, "2021-03-29": 24},
    ],
)
def test_hours_may_count_on_from_midnight_through_a_clock_change(days, spelling):
    prices = read_prices(hours_of(days, spelling), timezone="Europe/Madrid")
    n = sum(days.values())
    assert [*prices.index] == [*pd.date_range(min(days), periods=n, freq="h", tz="Europe/Madrid")]
    assert prices.tolist() == [i + 0.5 for i in range(n)]


def test_a_25th_hour_in_a_zone_without_one_is_refused():
    with pytest.raises(PriceFileError, match=r"row 26.*timezone="):
        read_prices(hours_of({"2021-10-31": 25}, "{:02}-{:02}"), timezone="UTC")


def nord_pool(*areas):
    edges = pd.date_range("2024-11-04 23:00", periods=25, freq="h").strftime("%Y-%m-%dT%H:%M:%SZ")

    def entry(first, end, key, price):
        prices = dict.fromkeys(areas, price)
        return {"deliveryStart": edges[first], "deliveryEnd": edges[end], key: prices}

    content = {
        "deliveryDateCET": "2024-11-05",
        "deliveryAreas": areas,
        "multiAreaEntries": [entry(h, h + 1, "entryPerArea", h + 0.5) for h in range(24)],
        "blockPriceAggregates": [
            entry(h, h + 8, "averagePricePerArea", {"average": h + 4}) for h in (0, 8, 16)
        ],
        "areaAverages": [{"areaCode": area, "price": 12} for area in areas],
    }
    return io.StringIO(json.dumps(content))


def test_nord_pools_json_gives_its_hours_and_not_their_averages():
    with pytest.raises(PriceFileError, match=r"(?s)block.*'entryPerArea.SE3', 'entryPerArea.FI'"):
        read_prices(nord_pool("SE3", "FI"))
    for source, column in ((nord_pool("SE3"), None), (nord_pool("SE3", "FI"), "FI")):
        with pytest.warns(UserWarning, match="Skipped"):
            prices = read_prices(source, column)
        assert prices.tolist() == [hour + 0.5 for hour in range(24)]
        assert prices.index[0].isoformat() == "2024-11-05T00:00:00+01:00"
