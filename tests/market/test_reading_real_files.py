"""Operators' own files, which are not ours to ship. RISK_RL_PRICES names their folder."""

import json
import os
from pathlib import Path

import pandas as pd
import pytest

from risk_rl.market.reading import PriceFileError, read_prices

FOLDER = Path(os.environ.get("RISK_RL_PRICES", ""))
ENTRIES = json.loads((FOLDER / "expected.json").read_text()) if FOLDER.name else []

pytestmark = [
    pytest.mark.skipif(not ENTRIES, reason="RISK_RL_PRICES is not set"),
    pytest.mark.filterwarnings("error"),
    pytest.mark.filterwarnings("ignore:The prices have gaps"),
]


@pytest.mark.parametrize("entry", ENTRIES, ids=lambda entry: entry["file"])
def test_a_real_file_gives_its_true_values(entry):
    path = FOLDER / entry["file"]
    if not entry["n_prices"]:
        with pytest.raises(PriceFileError, match="no price"):
            read_prices(path, entry["price_column"], entry["where"])
        return
    prices = read_prices(path, entry["price_column"], entry["where"])
    assert len(prices) == entry["n_prices"]
    assert prices.index[0].isoformat() == entry["first_start"]
    assert prices.index[-1].isoformat() == entry["last_start"]
    assert (prices.min(), prices.max()) == (entry["min"], entry["max"])
    assert prices.mean() == pytest.approx(entry["mean"], abs=1e-6)
    if entry["file"].startswith(("aemo", "ieso", "entsoe")):
        pd.testing.assert_series_equal(read_prices(path), prices)
