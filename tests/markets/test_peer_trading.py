import numpy as np
import pytest
from feeders import chain

from gridbazaar.agents.aggregators.virtual_battery import within_margins
from gridbazaar.environment.devices.storage import Store
from gridbazaar.environment.grid.balanced import as_grid
from gridbazaar.environment.grid.distances import loss_mw_per_mw2
from gridbazaar.markets.peer.admm import ADMM
from gridbazaar.markets.peer.central import solve_centrally
from gridbazaar.markets.peer.planning import plan_around
from gridbazaar.markets.peer.subgradient import Subgradient
from gridbazaar.markets.peer.terms import Terms, Trades, match
from gridbazaar.markets.programme import Builder

NEED = {"generator": -1.0, "contract": -1.0, "store_in": 1.0, "store_out": -1.0}


def aggregator(load_kw, contract, generator=(0, 0, 0), store=None, stored_kwh=0.0):
    builder = Builder(len(load_kw), 1 / 12)
    builder.add("generator", *generator)
    builder.add("contract", np.inf, np.array(contract, dtype=float))
    builder.add_store("store", store or Store(0, 0, 0, 0), stored_kwh)
    return builder.build(NEED, np.array(load_kw, dtype=float))


def random_market(rng, slots=24):
    count, wholesale = (
        rng.integers(2, 7),
        rng.choice([-30, 25, 45, 90]) * rng.uniform(0.7, 1.3, slots),
    )
    programmes = []
    for _ in range(count):
        size_kwh = rng.uniform(50, 500)
        store = Store(-size_kwh, size_kwh, *rng.uniform(500, 3000, 2), retention=0.98)
        generator = rng.uniform([0, 15, 0.5], [12_000, 50, 2])
        contract = wholesale + rng.uniform(0, 12)
        programmes.append(aggregator(rng.uniform(3000, 9000, slots), contract, generator, store))
    distances = np.triu(rng.uniform(0, 1, (count, count)) * rng.choice([2e-3, 1.0]), 1)
    terms = Terms(
        np.repeat((distances + distances.T)[:, :, None], slots, 2), rng.choice([2.0, 20.0])
    )
    opening = np.array([own.cost[slots : 2 * slots] for own in programmes])
    return programmes, terms, Trades(np.zeros((count, count, slots)), opening)


def total_cost(programmes, terms, nominated):
    bought_mw = match(nominated.bought_mw)
    plans = [plan_around(*each) for each in zip(programmes, bought_mw.sum(axis=1), strict=True)]
    assert max(np.abs(plan.missed_mw).max() for plan in plans) < 0.005
    own = sum(programme.value(plan.x) for programme, plan in zip(programmes, plans, strict=True))
    return own + terms.delivery_per_h(bought_mw).sum()


def run_admm(programmes, terms, start, loss_rate=0.0):
    admm, rng = ADMM(programmes, terms, 2.0, start), np.random.default_rng(0)
    for _ in range(2000):
        wanted = admm.propose()
        heard = ~np.eye(len(programmes), dtype=bool) & (
            rng.random((len(programmes),) * 2) >= loss_rate
        )
        peer, sender = np.nonzero(heard)
        admm.hear(peer, sender, wanted.bought_mw[sender, peer], wanted.price_per_mwh[sender])
        if np.less_equal(admm.mismatch(), (1e-3, 0.05)).all():
            return admm.nominations()
    pytest.fail("ADMM did not converge")


def test_two_peers_by_hand():
    # The seller's marginal cost 20 + 2P and the marginal delivery cost P add up to 50 at P = 10.
    programmes = [aggregator([15_000], [50]), aggregator([0], [60], (20_000, 20, 1))]
    terms, start = Terms(np.full((2, 2, 1), 0.5), 20), Trades(np.zeros((2, 2, 1)), np.zeros((2, 1)))
    for trades in (solve_centrally(programmes, terms)[0], run_admm(programmes, terms, start)):
        assert trades.bought_mw[0, 1, 0] == pytest.approx(10, abs=0.02)
        assert trades.price_per_mwh.ravel() == pytest.approx([50, 40], abs=0.05)


@pytest.mark.parametrize("seed", range(20))
def test_admm_reaches_the_central_cost_and_prices_even_with_lost_messages(seed):
    programmes, terms, start = random_market(np.random.default_rng(seed))
    central, optimum = solve_centrally(programmes, terms)
    agreed = run_admm(programmes, terms, start, loss_rate=0.2 * (seed % 2))
    assert total_cost(programmes, terms, agreed) == pytest.approx(optimum, rel=1e-3)
    assert agreed.price_per_mwh == pytest.approx(central.price_per_mwh, rel=0.01)


@pytest.mark.parametrize("seed", range(3))
def test_the_subgradient_gap_encloses_the_optimum_in_every_iteration(seed):
    programmes, terms, start = random_market(np.random.default_rng(seed), slots=3)
    _, optimum = solve_centrally(programmes, terms)
    method = Subgradient(programmes, terms, (5, 10), start)
    peer, sender = np.nonzero(~np.eye(len(programmes), dtype=bool))
    gaps = []
    for _ in range(25):
        method.hear_prices(peer, sender, method.price_per_mwh[sender])
        method.hear_requests(peer, sender, method.propose()[sender, peer])
        method.update_prices()
        cost, bound = total_cost(programmes, terms, method.nominations()), method.lower_bound
        assert bound - 1e-3 <= optimum <= cost + 1e-3
        gaps.append(method.duality_gap())
        assert gaps[-1] == pytest.approx((cost - bound) / abs(bound))
    assert gaps[-1] < gaps[0]


def test_only_what_both_sides_nominate_is_traded():
    nominated = np.array([[0, 5, 2], [-3, 0, -1], [4, 0, 0]], dtype=float)[:, :, None]
    assert match(nominated)[:, :, 0].tolist() == [[0, 3, 0], [-3, 0, 0], [0, 0, 0]]


def test_a_battery_never_charges_and_discharges_at_once_though_it_would_pay():
    own = aggregator(
        [1000] * 4, [-50] * 4, store=Store(0, 100, 5000, 5000, 0.9, 0.9), stored_kwh=100
    )
    plan = own.by_name_kw(plan_around(own, np.zeros(4)).x)
    assert np.minimum(plan["store_in"], plan["store_out"]) == pytest.approx(0, abs=1e-3)


def test_a_purchase_that_cannot_be_used_is_reported_as_missed():
    plan = plan_around(aggregator([1000, 1000], [50, 50]), np.array([0.4, 3.0]))
    assert plan.missed_mw == pytest.approx([0, -2], abs=1e-6)
    assert plan.price_per_mwh == pytest.approx([50, np.nan], abs=0.01, nan_ok=True)


def test_a_store_by_hand_and_as_its_planner_sees_it():
    store, stored_kwh = Store(0, 10, 4, 4, 0.9, 0.8, retention=0.5), [4.0]
    for power_kw in (2.0, -1.6, 0.0):
        stored_kwh.append(float(store.stored_after_kwh(stored_kwh[-1], power_kw, 1.0)))
    assert stored_kwh[1:] == pytest.approx([3.8, -0.1, -0.05])
    start, charging, discharging = store.response(3, 1.0)
    assert 4 * start + charging @ [2, 0, 0] + discharging @ [0, 1.6, 0] == pytest.approx(
        stored_kwh[1:]
    )
    assert store.possible_kw(3.8, -1.6, 1.0) == pytest.approx(-1.52)


def test_equation_24_holds_the_charge_and_zero_power_lets_it_decay():
    battery, slot_hours, soc = Store(-500, 500, 9000, 3000, retention=0.98), 1 / 12, 4000
    held = battery.stored_after_kwh(soc * slot_hours, (1 - 0.98) * soc, slot_hours)
    assert held / slot_hours == pytest.approx(soc)
    assert battery.response(18, slot_hours)[0] == pytest.approx(0.98 ** np.arange(1, 19))


def test_a_charge_beyond_the_margin_still_leaves_a_feasible_plan():
    ones = np.ones(6)
    battery = within_margins(
        Store(-500 * ones, 500 * ones, 900 * ones, 300 * ones), 480, 0.5, 0.2, 1 / 12
    )
    own = aggregator(5000 * ones, 30 * ones, store=battery, stored_kwh=480)
    assert own.by_name_kw(plan_around(own, 0 * ones).x)["store_out"] == pytest.approx(150, abs=0.1)


def test_distance_is_the_resistance_of_the_path_over_the_voltage_squared():
    distances = loss_mw_per_mw2(as_grid(chain(4, r_ohm=0.5)), np.array([1, 3]))
    assert distances == pytest.approx(np.array([[0, 1], [1, 0]]) / 10**2)
