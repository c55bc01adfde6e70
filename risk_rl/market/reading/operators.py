"""What a file leaves unsaid because its publisher always does it the same way."""

import re
from collections.abc import Iterable
from typing import NamedTuple

from risk_rl.tables.cells import key


class Operator(NamedTuple):
    name: str = ""
    signature: str = ""  # patterns of the header or title cells that identify it, as `key` spells
    zone: str | None = None
    prices: str = ""  # the default price column is the first of these in the file
    stamps: str | None = None  # "end", or "end within the hour" if hourly files stamp starts
    dayfirst: bool | None = None
    minutes: int | None = None  # the length of a numbered period
    header: str = ""  # for files that have none
    pads_spring: bool = False  # whether the short day has an invented hour 2


CENTRAL, EASTERN, MADRID = "America/Chicago", "America/New_York", "Europe/Madrid"
UTC_MINUS_5, UTC_PLUS_10 = "Etc/GMT+5", "Etc/GMT-10"  # these names invert the sign

OPERATORS = [
    Operator("AEMO", "settlementdate rrp", UTC_PLUS_10, "rrp", "end"),
    Operator("AESO", "datehe 30ravg", "America/Edmonton", "price", dayfirst=False),
    Operator("CAISO", "intervalstarttimegmt oprdt", "America/Los_Angeles", "mw prc value"),
    Operator("Elexon", "settlementdate settlementperiod", "Europe/London", "", None, True, 30),
    Operator("EMI", "tradingperiod pointofconnection", "Pacific/Auckland", "", None, True, 30),
    Operator("Energinet", "(hour|time)dk pricearea", "Europe/Copenhagen"),
    Operator("ERCOT", "deliverydate settlementpointprice", CENTRAL, dayfirst=False, minutes=15),
    Operator("IESO", "hour hoep", UTC_MINUS_5, "hoep"),
    Operator("IESO", "deliveryhour pricinglocation", UTC_MINUS_5, "lmp", minutes=5),
    Operator("ISO-NE", "hourending locationid", EASTERN, "locationalmarginalprice", dayfirst=False),
    Operator("ISO-NE", "date rtlmp (hrend|drybulb)", EASTERN, dayfirst=False, pads_spring=True),
    Operator("MISO", "node type value he1", UTC_MINUS_5, dayfirst=False),
    Operator("Nord Pool", "deliverystart entryperarea.*", "Europe/Oslo"),
    Operator("NYISO", "timestamp ptid", EASTERN, "lbmpmwhr", "end within the hour", False),
    Operator("OMIE", "marginalpdbc", MADRID, header="Year Month Day Period Portugal Spain"),
    Operator("PJM", "datetimebeginningept", EASTERN, "totallmpda totallmprt", dayfirst=False),
    Operator("SPP", "gmtinterval(end)?", CENTRAL, "lmp", "end", dayfirst=False),
]
UNKNOWN = Operator()


def recognise(cells: Iterable[str]) -> Operator:
    keys = "\n".join(map(key, cells))
    fits = (o for o in OPERATORS if all(re.search(f"(?m)^{x}$", keys) for x in o.signature.split()))
    return next(fits, UNKNOWN)
