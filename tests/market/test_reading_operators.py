"""Generated files in operators' layouts, through both clock changes."""

import numpy as np
import pandas as pd
import pytest

from risk_rl.market.reading import read_prices

pytestmark = pytest.mark.filterwarnings("error")

AMERICA, EUROPE = ("2024-03-09", "2024-11-02"), ("2024-03-30", "2024-10-26")
LAYOUTS = []


def layout(zone, first_days, minutes=60, **options):
    """Register a writer of (start, end, price) rows as lines, and the options they need."""

    def register(write):
        for day in first_days:
            case = (write, zone, day, minutes, options)
            LAYOUTS.append(pytest.param(*case, id=f"{write.__name__}-{day}"))

    return register


def utc(time):
    return time.tz_convert("UTC")


def numbered(rows):
    """Each row's start, its place in the day from 1, and its price."""
    for start, end, price in rows:
        yield start, (start - start.normalize()) // (end - start) + 1, price


def by_day(rows):
    days = {}
    for start, _, price in rows:
        days.setdefault(start.date(), {})[start.hour + 1, start.fold] = price
    return days.items()


@layout("Etc/GMT-10", EUROPE, 5)
def aemo_with_record_types(rows):
    yield "C,NEMP.WORLD,DVD_DISPATCHPRICE,AEMO,PUBLIC,2024/12/07,10:00:05,0001,,0002"
    yield "I,DISPATCH,PRICE,5,SETTLEMENTDATE,RUNNO,REGIONID,RRP,ROP,LASTCHANGED"
    for start, end, price in rows:
        yield f'D,DISPATCH,PRICE,5,"{end:%Y/%m/%d %T}",1,SA1,{price},0,"{start:%Y/%m/%d %H:%M}:07"'
    yield 'C,"END OF REPORT",867'


@layout("America/Edmonton", AMERICA)
def aeso_newest_first(rows):
    yield from ["Pool Price", "", '""', "", "Date (HE),Price ($),30Ravg ($),AIL Demand (MW)"]
    for start, end, price in reversed(rows):
        hour = 3 if end.hour - start.hour == 2 else start.hour + 1
        yield f'"{start:%m/%d/%Y} {hour:02}{"*" * start.fold}","{price}","50.1","9000.0"'


@layout("Europe/London", EUROPE, 30, price_column="SystemSellPrice")
def elexon(rows):
    yield "SettlementDate,SettlementPeriod,CreatedDateTime,SystemSellPrice,SystemBuyPrice"
    for start, period, price in numbered(rows):
        yield f"{start:%d/%m/%Y},{period},{utc(start):%FT%H}:44:10Z,{price},1.5"


@layout("Pacific/Auckland", ("2024-04-06", "2024-09-28"), 30, where={"PointOfConnection": "b"})
def emi(rows):
    yield "TradingDate,TradingPeriod,PointOfConnection,DollarsPerMegawattHour"
    for start, period, price in numbered(rows):
        yield from [f"{start:%F},{period},A,1.5", f"{start:%F},{period},B,{price}"]


@layout("Europe/Copenhagen", EUROPE, 15, price_column="DayAheadPriceEUR")
def energinet(rows):
    yield "TimeUTC;TimeDK;PriceArea;DayAheadPriceEUR;DayAheadPriceDKK"
    for start, _, price in reversed(rows):
        yield f"{utc(start):%FT%T};{start:%FT%T};DK1;{price};7.5".replace(".", ",")


@layout("Europe/Brussels", EUROPE, 15)
def entsoe(rows):
    def stamp(time):
        return f"{time:%d/%m/%Y %T}" + f" ({time:%Z})" * (time.hour == 2)

    yield '"MTU (CET/CEST)","Area","Day-ahead Price (EUR/MWh)","Intraday Price (EUR/MWh)"'
    for start, end, price in rows:
        yield f'"{stamp(start)} - {stamp(end)}","BZN|NL","{price}",""'


@layout("Europe/Berlin", EUROPE, timezone="Europe/Berlin")
def epex(rows):
    hours = {(hour, 0): f"Hour {hour}" for hour in range(1, 25)} | {(3, 0): "Hour 3A"}
    hours = dict(sorted((hours | {(3, 1): "Hour 3B"}).items()))
    yield "# 07/12/2024 12:50:01 PM : Prices - EPEX Spot Market Auction"
    yield f"Delivery day,{','.join(hours.values())},Minimum,Maximum"
    for day, prices in reversed(by_day(rows)):
        yield f"{day:%d/%m/%Y},{','.join(str(prices.get(hour, '')) for hour in hours)},-9,99"


@layout("America/Chicago", AMERICA, 15)
def ercot(rows):
    yield "DeliveryDate,DeliveryHour,DeliveryInterval,SettlementPointPrice,DSTFlag"
    for start, _, price in sorted(rows, key=lambda row: row[2]):
        quarter = start.minute // 15 + 1
        yield f"{start:%m/%d/%Y},{start.hour + 1},{quarter},{price},{'NY'[start.fold]}"


@layout("America/Los_Angeles", AMERICA, 15, price_column="LMP", timezone="America/Los_Angeles")
def gridstatus(rows):
    yield ",Time,Interval Start,Interval End,Location,LMP,Energy"
    for number, (start, end, price) in enumerate(rows):
        yield f"{number},{start},{start},{end},HUB,{price},2.5"


@layout("America/New_York", AMERICA, where={"Location ID": 4000})
def iso_new_england(rows):
    yield from ['"C","Hourly LMP Report"', '"C","Report generated: 12/07/2024 13:07:54 EST"']
    yield '"H","Date","Hour Ending","Location ID","Locational Marginal Price","Energy Component"'
    yield '"H","Date","HE","String","Number","Number"'
    for start, _, price in rows:
        for location, value in (("4000", price), ("4001", 1)):
            hour = f"{start.hour + 1:02}{'X' * start.fold}"
            yield f'"D","{start:%m/%d/%Y}","{hour}","{location}",{value},2.5'
    yield '"T","144 lines"'


@layout("Etc/GMT+5", AMERICA, price_column="LMP", where={"NODE": "A.HUB"})
def miso(rows):
    yield "MARKET_DAY,NODE,TYPE,VALUE," + ",".join(f"HE{hour}" for hour in range(1, 25))
    for day, prices in by_day(rows):
        yield f"{day:%m/%d/%Y},A.HUB,Hub,LMP,{','.join(map(str, prices.values()))}"
        yield f"{day:%m/%d/%Y},A.HUB,Hub,MCC" + ",-.25" * 24


@layout("Europe/Oslo", EUROPE, price_column="Tromsø", timezone="Europe/Oslo")
def nord_pool_by_hours(rows):
    yield from ["Elspot Prices in EUR/MWh;;;", ";Hours;SYS;Tromsø"]
    for start, _, price in rows:
        hours = f"{start:%H}\xa0-\xa0{(start.hour + 1) % 24:02}"
        yield f"{start:%d-%m-%Y};{hours};1.5;{price}".replace(".", ",")


@layout("Europe/Brussels", EUROPE, 15)
def nord_pool(rows):
    yield "Delivery Start (CET);Delivery End (CET);NO1 Price (EUR)"
    for start, end, price in rows:
        yield f"{start:%d.%m.%Y %T};{end:%d.%m.%Y %T};{price}"


@layout("America/New_York", AMERICA, 5)
def nyiso_real_time(rows):
    yield "Time Stamp,Name,PTID,LBMP ($/MWHr),Marginal Cost Losses ($/MWHr)"
    for _, end, price in rows:
        yield f"{end:%m/%d/%Y %T},WEST,61752,{price},0.1"


@layout("Europe/Madrid", EUROPE, 15, price_column="Spain")
def omie(rows):
    yield "MARGINALPDBC;"
    for start, period, price in numbered(rows):
        yield f"{start:%Y;%m;%d};{period};1.5;{price};"
    yield "*"


@layout("Europe/Rome", EUROPE, price_column="PUN", timezone="Europe/Rome")
def hours_counted_to_25(rows):
    yield "Data;Ora;PUN;NORD"
    for start, hour, price in numbered(rows):
        yield f"{start:%Y%m%d};{hour};{price};1.5"


@layout("America/New_York", AMERICA)
def pjm(rows):
    yield "datetime_beginning_utc,datetime_beginning_ept,pnode_id,total_lmp_da,congestion_price_da"
    for start, _, price in rows:
        yield f"{utc(start):%m/%d/%Y %I:%M:%S %p},{start:%m/%d/%Y %I:%M:%S %p},20110115,{price},0"


@layout("Europe/Berlin", EUROPE, price_column="Belgium [€/MWh]", timezone="Europe/Berlin")
def smard(rows):
    yield "Start date;End date;Belgium [€/MWh];France [€/MWh]"
    for start, end, price in rows:
        yield f"{start:%b %d, %Y %I:%M %p};{end:%b %d, %Y %I:%M %p};{price:,};-"


@layout("Europe/Berlin", EUROPE, timezone="Europe/Berlin")
def smard_with_times_apart(rows):
    yield "Datum;Anfang;Ende;Belgien [€/MWh]"
    for start, end, price in rows:
        yield f"{start:%d.%m.%Y;%H:%M};{end:%H:%M};" + str(price).replace(".", ",")


@layout("America/Chicago", AMERICA, 5)
def spp(rows):
    yield "Interval,GMTIntervalEnd,Settlement Location,LMP,MLC"
    for _, end, price in rows:
        yield f"{end:%m/%d/%Y %T},{utc(end):%m/%d/%Y %T},HUB,{price},0.1"


@layout("Asia/Tokyo", EUROPE[:1], 30, price_column="価格", timezone="Asia/Tokyo")
def periods_in_another_language(rows):
    yield "受渡日,時刻コード,価格"
    for start, period, price in numbered(rows):
        yield f"{start:%Y/%m/%d},{period},{price}"


@layout("UTC", EUROPE[:1], 15)
def unix_times(rows):
    yield "timestamp,price"
    for start, _, price in rows:
        yield f"{start.timestamp():.0f},{price}"


@layout("Europe/Prague", EUROPE, 15, timezone="Europe/Prague")
def ranges_of_times(rows):
    yield "Day,Time,Price"
    for start, end, price in rows:
        yield f"{start:%F},{start:%H:%M}-{end:%H:%M},{price}"


@pytest.mark.parametrize(("write", "zone", "day", "minutes", "options"), LAYOUTS)
def test_a_layout_reads_back(tmp_path, write, zone, day, minutes, options):
    last = pd.Timestamp(day) + pd.Timedelta(days=3)
    edges = pd.date_range(day, last, freq=f"{minutes}min", tz=zone)
    prices = np.random.default_rng(0).normal(50, 600, len(edges) - 1).round(2).tolist()
    path = tmp_path / "prices.csv"
    rows = list(zip(edges[:-1], edges[1:], prices, strict=True))
    path.write_text("\n".join(write(rows)), encoding="utf-8")

    found = read_prices(path, **options)

    assert [time.isoformat() for time in found.index] == [time.isoformat() for time in edges[:-1]]
    assert found.tolist() == prices


def test_a_wide_table_takes_its_date_from_the_title(tmp_path):
    path = tmp_path / "prices.csv"
    hours = range(1, 25)
    path.write_text(
        "Day Ahead Market LMPs\n02/03/2024\n\n,,,All Hours-Ending are Eastern Standard Time (EST)\n"
        f"Node,Type,Value,{','.join(f'HE {hour}' for hour in hours)}\n"
        f"A,Hub,LMP,{','.join(map(str, hours))}\nB,Hub,LMP{',9' * 24}\n"
    )
    prices = read_prices(path, where={"Node": "A", "Value": "LMP"})
    assert prices.index[0].isoformat() == "2024-02-03T00:00:00-05:00"
    assert prices.tolist() == list(hours)
