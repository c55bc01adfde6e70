"""What a file leaves unsaid because its publisher always does it the same way."""

from collections.abc import Iterable
from typing import NamedTuple

from risk_rl.market.reading.spelling import key


class Operator(NamedTuple):
    signature: str = ""  # header or title cells that identify it, as `key` spells them
    zone: str | None = None
    prices: str = ""  # the default price column is the first of these in the file
    stamps: str | None = None  # "end", or "end within the hour" if hourly files stamp starts
    dayfirst: bool | None = None
    minutes: int | None = None  # the length of a numbered period
    header: tuple[str, ...] = ()  # for files that have none


CENTRAL, EASTERN = "America/Chicago", "America/New_York"
UTC_MINUS_5, UTC_PLUS_10 = "Etc/GMT+5", "Etc/GMT-10"  # these names invert the sign

OPERATORS = {
    "AEMO": Operator("settlementdate rrp", UTC_PLUS_10, "rrp", "end"),
    "AESO": Operator("datehe 30ravg", "America/Edmonton", "price", dayfirst=False),
    "CAISO": Operator("intervalstarttimegmt oprdt", "America/Los_Angeles", "mw prc value"),
    "Elexon": Operator(
        "settlementdate settlementperiod", "Europe/London", dayfirst=True, minutes=30
    ),
    "EMI": Operator(
        "tradingperiod pointofconnection", "Pacific/Auckland", dayfirst=True, minutes=30
    ),
    "Energinet hours": Operator("hourdk pricearea", "Europe/Copenhagen"),
    "Energinet quarters": Operator("timedk pricearea", "Europe/Copenhagen"),
    "ERCOT": Operator("deliverydate settlementpointprice", CENTRAL, dayfirst=False, minutes=15),
    "IESO": Operator("hour hoep", UTC_MINUS_5, "hoep"),
    "ISO-NE": Operator("hourending locationid", EASTERN, "locationalmarginalprice", dayfirst=False),
    "MISO": Operator("node type value he1", UTC_MINUS_5, dayfirst=False),
    "NYISO": Operator("timestamp ptid", EASTERN, "lbmpmwhr", "end within the hour", False),
    "OMIE": Operator(
        "marginalpdbc",
        "Europe/Madrid",
        header=("Year", "Month", "Day", "Period", "Portugal", "Spain"),
    ),
    "PJM": Operator("datetimebeginningept", EASTERN, "totallmpda totallmprt", dayfirst=False),
    "SPP": Operator("gmtintervalend", CENTRAL, "lmp", "end", dayfirst=False),
}
UNKNOWN = Operator()


def recognise(cells: Iterable[str]) -> Operator:
    keys = set(map(key, cells))
    return next((o for o in OPERATORS.values() if keys >= set(o.signature.split())), UNKNOWN)
