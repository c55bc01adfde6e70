import json

import pandas as pd
import pytest

from risk_rl.cli import main
from risk_rl.market import Battery, backtest, save_report, synthetic_prices
from risk_rl.market.backtest_plots import plot_trading

PRICES = synthetic_prices(12, step_minutes=30, timezone="Europe/Berlin")
OPTIONS = "--power 1 --capacity 2.7 --wear-cost 1 --where Zone=North --timezone Europe/Berlin"
PERIODS = "--train 2023-01-01..2023-01-09 --test 2023-01-10"
BACKTEST = f"backtest prices.csv {OPTIONS} {PERIODS} --out backtest"


def write_prices(prices):
    zones = {"North": prices, "South": 2 * prices}
    table = pd.concat({k: v.tz_localize(None) for k, v in zones.items()}, names=["Zone", "Start"])
    table.rename("Price").to_csv("prices.csv")


@pytest.fixture(autouse=True)
def price_file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_prices(PRICES)


def test_backtest_writes_what_python_gives_and_keeps_it(tmp_path, capsys):
    assert main(BACKTEST.split()) == 0
    train, test = PRICES.loc[:"2023-01-09"], PRICES.loc["2023-01-10"]
    expected = backtest(train, test, Battery(1, 2.7, wear_cost=1))
    assert f"{expected.profit:.2f}" in capsys.readouterr().out
    trades = pd.read_csv("backtest/trades-risk-neutral.csv", index_col="start")
    assert trades.to_numpy() == pytest.approx(expected.trades.to_numpy())
    summary = json.loads((tmp_path / "backtest/summary.json").read_text())
    assert summary["format_version"] == 1
    assert summary["results"]["risk-neutral"]["profit"] == pytest.approx(expected.profit)
    assert "worst 10%" in summary["results"]["risk-averse"]["risk"]

    (tmp_path / "backtest/report.html").write_text("mine")
    assert main(BACKTEST.split()) == 2
    assert "--overwrite" in capsys.readouterr().err
    assert (tmp_path / "backtest/report.html").read_text() == "mine"
    assert main([*BACKTEST.split(), "--overwrite"]) == 0
    assert (tmp_path / "backtest/report.html").read_text().count("<img") == 2


@pytest.mark.parametrize(("step", "extra"), [("", "0min"), ("--step 60", "30min")])
def test_bid_gives_the_backtests_bids(step, extra, capsys):
    """With --step, the half of an hour that is already known must not count as that hour."""
    main(f"{BACKTEST} {step}".split())
    trades = pd.read_csv("backtest/trades-risk-averse.csv", parse_dates=["start"])
    for i in (1, 8, 19):
        trade, stored = trades.iloc[i], trades["stored"][i - 1]
        write_prices(PRICES[PRICES.index < trade["start"] + pd.Timedelta(extra)])
        capsys.readouterr()
        main(f"bid prices.csv {OPTIONS} {step} --stored {stored} --weight 0.1 --json".split())
        assert json.loads(capsys.readouterr().out) == {
            "format_version": 1,
            "start": trade["start"].isoformat(),
            "buy_bid": pytest.approx(trade["buy_bid"]),
            "sell_bid": pytest.approx(trade["sell_bid"]),
        }
    if step:
        assert trades["price"].to_numpy() == pytest.approx(
            PRICES.loc["2023-01-10"].to_numpy().reshape(-1, 2).mean(axis=1)
        )


def test_bid_says_which_bid_cannot_clear(capsys):
    main(f"bid prices.csv {OPTIONS} --stored 0".split())
    printed = capsys.readouterr().out
    assert "2023-01-13 00:00:00+01:00" in printed and "nothing to sell" in printed


@pytest.mark.parametrize(
    ("command", "message"),
    [
        (f"{BACKTEST} --test 2024", "run from 2023-01-01 to 2023-01-12"),
        (f"{BACKTEST} --test 2023-13", "--test must be like"),
        (f"{BACKTEST} --train last-year", "--train must be like"),
        (f"{BACKTEST} --train 2023", "do not overlap"),
        (f"{BACKTEST} --step 15", "choose a longer step"),
        (f"{BACKTEST} --weight 2", "weight"),
        (f"{BACKTEST} --where Zone=South", "two values"),
        (BACKTEST.replace("--timezone Europe/Berlin", ""), "--timezone"),
        (BACKTEST.replace("--where Zone=North", ""), "--where"),
        (f"bid prices.csv {OPTIONS} --stored 3", "stored, in MWh"),
    ],
)
def test_bad_input_names_the_cause(command, message, capsys):
    assert main(command.split()) == 2
    assert message in capsys.readouterr().err


def test_names_stay_text_in_a_report(tmp_path):
    name = r"<script>$\bad$/../x"
    result = backtest(PRICES.iloc[:-1], PRICES.iloc[-1:], Battery(1, 4))
    assert "<script>" not in save_report("out", {name: result}).read_text()
    assert len(list((tmp_path / "out").glob("trades-*.csv"))) == 1
    with pytest.raises(ValueError, match="names that differ"):
        save_report("other", {"a b": result, "A/B": result})
    other = backtest(PRICES.iloc[:-2], PRICES.iloc[-2:], Battery(1, 4))
    with pytest.raises(ValueError, match="share their prices"):
        save_report("other", {"a": result, "b": other})


def test_the_report_says_which_prices_it_is_about(tmp_path, capsys):
    assert main([*BACKTEST.split(), "--step", "60"]) == 0
    printed = capsys.readouterr().out
    assert max(map(len, printed.splitlines())) <= 100
    for text in (printed, (tmp_path / "backtest/report.html").read_text()):
        for fact in ("Market: North", "Files: prices.csv", "Column: Price", "Zone: Europe/Berlin"):
            assert fact in text
        assert "Training: from 2023-01-01 00:00:00+01:00 to 2023-01-09 23:00:00+01:00" in text


def test_an_outlier_leaves_the_usual_prices_room_in_a_chart():
    spiked = PRICES.mask(PRICES.index == PRICES.index[-9], 15_000)
    result = backtest(spiked.iloc[:-200], spiked.iloc[-200:], Battery(1, 4))
    axes = plot_trading("x", result, narrow=False).axes[0]
    low, high = axes.transData.transform([(0, x) for x in PRICES.quantile([0.05, 0.95])])[:, 1]
    assert high - low > 0.1 * axes.bbox.height
    assert axes.get_ylim()[1] > 15_000
