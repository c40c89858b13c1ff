import os
import re
import runpy
import shutil
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from checks import assert_sound
from coupled import coupled
from scipy.optimize import linprog

import gridbazaar
from gridbazaar.agents import Battery, OnOffHVAC
from gridbazaar.extend import (
    ROUND,
    Auction,
    Book,
    ClearingError,
    Column,
    Device,
    Market,
    Message,
    State,
    Step,
    StrategyError,
    Table,
)
from gridbazaar.simulation.sweeps.cases import plan_cases, run_into

EXAMPLES = Path(__file__).parents[2] / "examples"
FOUND = {"import_paths": [str(EXAMPLES)]}
AUCTION = {"kind": "double_auction:DoubleAuction"}


def test_the_example_bidder_is_short_and_runs_from_outside_the_checkout(tmp_path):
    assert len((EXAMPLES / "price_limit.py").read_text().splitlines()) < 30
    shutil.copy(EXAMPLES / "price_limit.py", tmp_path)
    settings = ["strategy=price_limit:PriceLimit", "strategy_options.dear_per_mwh=77", "buses=[5]"]
    command = [Path(sys.executable).with_name("gridbazaar"), "run", "lem", "--no-report"]
    command += ["--out=run", "--set=time.rounds=2", *(f"--set=agents.hvac.{s}" for s in settings)]
    clean = {key: value for key, value in os.environ.items() if key != "PYTHONPATH"}
    subprocess.run(command, cwd=tmp_path, env=clean, check=True, capture_output=True)
    bids = gridbazaar.open_run(tmp_path / "run").table("bids", where={"side": "buy"})
    assert set(bids[bids.agent_id != "dso"].price_per_mwh) == {3000, 77, 30}


@pytest.mark.parametrize("more", [{}, {"prices__source": -20.0, "messages__loss_rate": 0.2}])
def test_the_five_blocks_written_for_one_agent_give_the_same_tables(simulate, more):
    built_in = simulate(**more)
    own = simulate(**more, **FOUND, agents__hvac__strategy="five_blocks:FiveBlocks")
    assert built_in.table("limits").size
    for name in built_in.tables:
        pd.testing.assert_frame_equal(own.table(name), built_in.table(name), check_exact=True)


def test_the_learner_earns_more_once_it_has_learnt(simulate):
    run = simulate(EXAMPLES / "learner.toml", time__rounds=168)
    history = run.history("learner-0")
    profit = (history.amount - history.output_kw * 60 / 1000).groupby(history["round"] // 24).sum()
    assert min(profit[5], profit[6]) > 1.5 * profit[:5].mean() > 0


def test_the_double_auction_has_one_price_and_overloads_the_line_that_the_dlmp_protects(
    simulate, small_run
):
    run = simulate(**FOUND, markets__lem=AUCTION)
    assert_sound(run)
    prices = run.table("prices").merge(run.table("environment"))
    assert prices.price_per_mwh.equals(prices.wholesale_per_mwh)
    assert run.table("lines").loading_percent.max() > 105
    assert small_run.table("lines").loading_percent.max() < 100.1
    assert run.summary["hvac_cost"] < small_run.summary["hvac_cost"]
    assert {"feeder", "curves"} <= run.figures().keys()


@pytest.mark.parametrize("seed", range(10))
def test_the_double_auction_finds_the_welfare_and_the_price_of_a_linear_programme(seed):
    rng, example = np.random.default_rng(seed), runpy.run_path(str(EXAMPLES / "double_auction.py"))
    sells, most_kw, prices = rng.random(30) < 0.3, rng.uniform(1, 9, 30), rng.uniform(0, 100, 30)
    book = Book(
        np.zeros(30, int), sells, most_kw * (rng.random(30) < 0.1), most_kw, prices, 0 * prices
    )
    auction = object.__new__(example["DoubleAuction"])
    auction.settings = example["AuctionSettings"](kind="", import_limit_kw=20.0 + 5 * seed)
    cleared_kw, price = auction.clear(book, 40.0, np.array([4.0, 6.0]))

    sign = np.where(sells, -1, 1)
    bounds = np.column_stack([book.min_kw, most_kw])
    best = linprog(sign * (40 - prices), sign[None], [10.0 + 5 * seed], bounds=bounds)
    assert cleared_kw == pytest.approx(best.x)
    assert price == pytest.approx(40 - best.ineqlin.marginals[0])


def test_an_auction_of_ones_own_stands_in_for_the_real_time_market_among_the_others(simulate):
    run = simulate(coupled(), **FOUND, markets__lem=AUCTION | {"import_limit_kw": 300.0})
    assert_sound(run)
    now = run.table("history_tcl_aggregator").merge(run.table("environment"))
    assert (now.dlmp_per_mwh > now.wholesale_per_mwh).any()


def test_a_new_kind_of_agent_trades_and_is_recorded(simulate):
    battery = {"kind": "battery:Battery", "buses": [5], "capacity_kwh": 60.0, "buy_per_mwh": 50.0}
    spike = {"kind": "price_spike", "start": 4, "price_per_mwh": 200.0}
    run = simulate(**FOUND, agents__store=battery, prices__source=30.0, disturbances__spike=spike)
    assert_sound(run)
    history = run.history("store-0")
    assert history.power_kw.values == pytest.approx([100, 100, 40, 0, -100, -100])
    assert history.stored_kwh.values == pytest.approx([25, 50, 60, 60, 35, 10])


def test_a_devices_own_names_are_its_own(small):
    class Kiln(Device):
        kind = "kiln"
        received = State("Heat")

        def setup(self):
            self.strategy, self.power_factor = "slow", 3

        def step(self, now):
            return now.round + 2

        observe = act = decide = pay = step

        def operate(self, now):
            self.received = self.power_kw = self.step(now)
            return self.received

    model = gridbazaar.build(small, {"agents.it": {"kind": Kiln, "buses": [3]}})
    model.step()
    assert model.table("history_kiln")[["power_kw", "received"]].values.tolist() == [[2, 2]]


@dataclass(frozen=True)
class Claim(Message):
    kind = "claim"
    amount: np.ndarray


class Rebate(Market):
    """The wholesale operator pays 1 to each HVAC whose claim reaches it."""

    CLAIMS = Table("claims", "Claims heard", (ROUND, Column("count", "int", "How many")))
    tables = (CLAIMS,)

    def exchange(self, now):
        self.hvacs, self.payer = (self.world.populations[name] for name in ("hvac", "wholesale"))
        return [Step("claims", self.claim, self.read)]

    def claim(self, post):
        post.send(Claim(self.hvacs.numbers, self.payer.numbers, 1.0))

    def read(self, post):
        self.owed = np.zeros(self.hvacs.count)
        for _, claims in post.receive(Claim, self.payer):
            self.owed[self.hvacs.rows(claims.sender)] = claims.amount
        self.world.journal.add(self.CLAIMS, count=np.count_nonzero(self.owed))

    def settle(self, now, import_mw):
        self.hvacs.pay(self.name, 0 * self.owed, self.owed)
        self.payer.pay(self.name, np.zeros(1), -self.owed.sum(keepdims=True))


def test_a_market_with_its_own_messages_runs_beside_the_others(simulate):
    run = simulate(markets__rebate={"kind": Rebate}, messages__loss_rate=0.3)
    assert_sound(run)
    heard = run.table("messages", where={"market": "rebate", "status": "delivered"})
    paid = run.table("totals", where={"market": "rebate", "population": "hvac"}).amount
    assert (
        paid.tolist()
        == heard.groupby("round").size().tolist()
        == list(run.table("claims")["count"])
    )
    assert "markets" not in run.figures()


class DayTrader:
    def offer_day(self, generator, now, usual):
        return usual


def own_auction(clear):
    return {"kind": type("Mine", (Auction,), {"__qualname__": "<locals>.Mine", "clear": clear})}


def test_nonsense_from_a_market_or_a_device_stops_the_run_too(small):
    with pytest.raises(
        StrategyError, match=r"markets.lem in round 0: Mine.clear cleared .* of block"
    ):
        gridbazaar.build(
            small, {"markets.lem": own_auction(lambda s, b, *_: (b.max_kw + 1, 0))}
        ).step()
    with pytest.raises(
        StrategyError, match=r"markets.rebate in round 0: Rebate.exchange raised KeyError"
    ):
        gridbazaar.build(small, {"markets.rebate": {"kind": Rebate}, "agents.hvac": None}).step()

    class Broken(Device):
        kind = "broken"

        def operate(self, now):
            return np.inf

    with pytest.raises(StrategyError, match=r"it-0 in round 0: Broken.operate returned inf"):
        gridbazaar.build(small, {"agents.it": {"kind": Broken, "buses": [3]}}).step()


def test_an_auction_with_no_result_falls_back_like_the_built_in_market(small):
    def clear(self, book, wholesale_per_mwh, committed_kw):
        raise ClearingError("no deal")

    model = gridbazaar.build(small, {"markets.lem": own_auction(clear)})
    model.step()
    assert not model.table("prices").cleared.any()


@pytest.mark.parametrize(
    ("key", "value", "message"),
    [
        ("hvac.strategy", "nowhere:X", "hvac.strategy: there is no module 'nowhere'. Put it"),
        ("hvac.strategy", "learner:Lerner", "has no 'Lerner'. Did you mean 'Learner'"),
        ("hvac.strategy", "learner.py:Learner", "is not an import path"),
        ("hvac.strategy", "Learner", "'Learner' is not known. Name your own like"),
        (
            "hvac.strategy",
            "learner:Learner",
            "decides nothing for an agent of kind hvac. Give it bid",
        ),
        ("hvac.strategy", "battery:Battery", "Define bid(self, agent, now, usual)"),
        ("hvac.strategy", "math:sqrt", "is not a class"),
        ("hvac.strategy_options.x", 1, "hvac.strategy: is missing"),
        ("diesel.strategy", DayTrader, 'only a market of kind "dayahead" calls'),
        ("hvac.kind", "learner:Learner", "is not a subclass of gridbazaar.extend.Device"),
        ("b", {"kind": "battery:Battery", "buses": [1], "rated": 1}, "Did you mean 'rated_kw'"),
    ],
)
def test_an_extension_that_cannot_work_is_refused_before_the_run(small, key, value, message):
    with pytest.raises(gridbazaar.InputError, match=re.escape(message)):
        gridbazaar.build(small | FOUND, {f"agents.{key}": value})


def test_an_installed_package_offers_its_classes_by_entry_point(small, tmp_path, monkeypatch):
    for name in ("price_limit", "battery", "double_auction"):
        shutil.copy(EXAMPLES / f"{name}.py", tmp_path / f"lab_{name}.py")
    (info := tmp_path / "lab-1.0.dist-info").mkdir()
    (info / "METADATA").write_text("Name: lab\nVersion: 1.0\n")
    (info / "entry_points.txt").write_text(
        "[gridbazaar.strategies]\nlimit = lab_price_limit:PriceLimit\n"
        "[gridbazaar.agents]\nbattery = lab_battery:Battery\n"
        "[gridbazaar.markets]\nuniform = lab_double_auction:DoubleAuction\n"
    )
    monkeypatch.syspath_prepend(tmp_path)
    store = {"kind": "battery", "buses": [3], "buy_per_mwh": 999.0}
    own = {"agents.hvac.strategy": "limit", "agents.store": store, "markets.lem.kind": "uniform"}
    model = gridbazaar.build(small, own)
    model.step()
    assert model.table("prices").price_per_mwh.nunique() == 1
    assert model.table("history_battery").stored_kwh.tolist() == [25]
    assert 80 in model.table("bids").price_per_mwh.values


def write_bidder(folder, price_per_mwh):
    folder.mkdir(exist_ok=True)
    (folder / "lab_prices.py").write_text(f"PRICE = {price_per_mwh}\n")
    (folder / "lab_bidder.py").write_text(
        "from lab_prices import PRICE\n\n\nclass Bidder:\n"
        "    def bid(self, hvac, now, usual):\n"
        "        return [(hvac.most_kw * hvac.rng.random(), PRICE)]\n"
    )
    return {"import_paths": [folder], "agents.hvac.strategy": "lab_bidder:Bidder"}


def bid_prices(run):
    return set(run.table("bids").query("agent_id.str.startswith('hvac')").price_per_mwh)


def test_a_run_keeps_its_code_and_resumes_with_it_after_the_original_is_edited(small, tmp_path):
    whole = gridbazaar.run(small, tmp_path / "whole", write_bidder(tmp_path / "lab", 61))
    edited = gridbazaar.run(small, tmp_path / "edited", write_bidder(tmp_path / "lab", 62))
    assert (bid_prices(whole), bid_prices(edited)) == ({61}, {62})

    cut = shutil.copytree(whole.path, tmp_path / "cut")
    manifest = (cut / "manifest.json").read_text().replace('"complete"', '"stopped"')
    (cut / "manifest.json").write_text(manifest.replace('"rounds_done": 6', '"rounds_done": 0'))
    pd.testing.assert_frame_equal(gridbazaar.resume(cut).table("bids"), whole.table("bids"))


def test_a_failed_run_goes_on_once_its_copy_of_the_code_is_mended(small, tmp_path):
    with pytest.raises(StrategyError, match="round 0"):
        gridbazaar.run(small, tmp_path / "run", write_bidder(tmp_path / "lab", 1e9))
    (tmp_path / "run/code/lab_prices.py").write_text("PRICE = 64\n")
    run = gridbazaar.resume(tmp_path / "run")
    assert bid_prices(run) == {64}
    assert run.manifest["inputs"]["lab_prices.py"]["edited_before_round"] == 0
    assert "edited_before_round" not in run.manifest["inputs"]["lab_bidder.py"]


def test_an_import_path_that_is_no_folder_is_refused(small):
    with pytest.raises(gridbazaar.InputError, match=r"import_paths: there is no folder .*nowhere"):
        gridbazaar.build(small, {"import_paths": ["nowhere"]})


def test_reading_a_run_imports_none_of_its_code(simulate, tmp_path):
    run = simulate(**write_bidder(tmp_path, 63))
    for name in ("lab_bidder", "lab_prices"):
        del sys.modules[name]
    reopened = gridbazaar.open_run(run.path)
    assert_sound(reopened)
    reopened.report()
    assert "lab_bidder" not in sys.modules


def test_a_sweeps_case_carries_the_code_and_is_new_when_the_code_changes(small, tmp_path):
    cases = [plan_cases(small, {}, 1, write_bidder(tmp_path / "lab", p))[0] for p in (64, 65)]
    assert cases[0].folder != cases[1].folder
    shutil.rmtree(tmp_path / "lab")
    run_into(cases[0], tmp_path / "run")
    assert bid_prices(gridbazaar.open_run(tmp_path / "run")) == {64}


@pytest.mark.parametrize(
    ("kind", "table"),
    [(Battery, {"kind": "battery"}), (OnOffHVAC, {"kind": "hvac", "compressor": "on_off"})],
)
def test_a_built_in_class_may_stand_for_its_kind(kind, table):
    scenario = {"grid": {"source": "tpc84"}, "markets": {"lem": {"kind": "lem"}}}
    by_class, by_name = (
        gridbazaar.build(scenario, {"time.rounds": 1, "agents.mine": each | {"buses": [5]}})
        for each in ({"kind": kind}, table)
    )
    assert by_class.study.scenario.agents == by_name.study.scenario.agents
