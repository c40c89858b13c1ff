import numpy as np
import pytest
import reference_households as reference

from gridbazaar.agents.ecc import hvac_plan, purchase
from gridbazaar.agents.ecc.scheduling import choose_tasks
from gridbazaar.agents.ecc.settings import TABLE_II
from gridbazaar.environment.devices.appliances import Tasks
from gridbazaar.environment.devices.buildings import Rooms
from gridbazaar.markets.merit_order import clear_merit_order
from gridbazaar.markets.microgrid import game


def column(value):
    return np.array([[float(value)]])


def random_home(rng, slots=12):
    rooms = Rooms(column(rng.uniform(1.5, 2.5)), column(0.2), column(2))
    band_c = rng.uniform([19.5, 23, 26], [22, 25, 28.5])
    home = hvac_plan.Homes(rooms, column(0.75), column(3), *map(column, band_c), column(1))
    outlook = hvac_plan.Outlook(rng.uniform(15, 110, slots), rng.uniform(28, 36, slots), 0.5)
    return home, column(rng.uniform(25, 28)), outlook, rng.choice([0.0, 1.0])


@pytest.mark.parametrize("seed", range(8))
def test_the_hvac_plan_is_within_one_percent_of_its_milp(seed):
    problem = random_home(np.random.default_rng(seed))
    plan = hvac_plan.plan_with(*problem, hvac_plan.best_slopes(*problem))
    optimum = reference.hvac_plan_cost(problem[0], problem[1].item(), *problem[2:])
    assert optimum * 0.9999 <= plan.objective[0] <= optimum * 1.01


def random_day(rng):
    """96 quarters of an hour, with hourly prices and a night on which units cycle."""
    home, initial_c, _, weight = random_home(rng)
    swing = np.cos((np.arange(96) / 4 - rng.uniform(13, 19)) * np.pi / 12)
    prices = (50 + rng.uniform(5, 35) * swing[::4] + rng.normal(0, 6, 24)).repeat(4)
    return home, initial_c, hvac_plan.Outlook(prices, rng.uniform(27, 32) + 5 * swing, 0.25), weight


def gap_to_brute_force(problem, points):
    """Against even and crowded grids of slopes, simulated apart from the planner."""
    home, initial_c, outlook, weight = problem
    slopes = hvac_plan.best_slopes(*problem)
    found = hvac_plan.plan_with(*problem, slopes).objective[0]
    day = home, initial_c.item(), outlook, weight
    assert found == pytest.approx(reference.hvac_plan_costs(*day, *slopes.T).item())
    shares = np.append(np.linspace(0, 1, points // 2), np.geomspace(1e-3, 1, points // 2))
    below, above = hvac_plan.steepest_slopes(home, outlook)[0]
    costs = reference.hvac_plan_costs(*day, *np.meshgrid(below * shares, above * shares))
    return found / costs.min() - 1


@pytest.mark.parametrize("seed", range(8))
def test_the_hvac_plan_of_96_slots_is_within_one_percent_of_brute_force(seed):
    assert gap_to_brute_force(random_day(np.random.default_rng(seed)), 300) < 0.01


def test_the_setpoint_follows_the_characteristic_and_saturates():
    home, initial_c, _, _ = random_home(np.random.default_rng(0))
    outlook = hvac_plan.Outlook(np.array([30.0, 40, 50, 80]), np.full(4, 25.0), 0.25)
    setpoint_c = hvac_plan.plan_with(
        home, initial_c, outlook, 0, np.array([[0.02, 1.0]])
    ).setpoint_c
    expected_c = [*(home.desired_c.item() + np.array([-0.4, -0.2, 0])), home.max_c.item()]
    assert setpoint_c[0] == pytest.approx(expected_c)


def random_schedule(rng, later=12):
    """The arguments of `choose_tasks` for one household in slot 0, and those of its MILP."""
    power_kw = rng.permutation([row[0] for row in TABLE_II.values()])[: rng.integers(1, 16)]
    window = rng.integers(0, later + 1, power_kw.size)
    left = rng.integers(1, window + 2)
    day_ahead = (rng.choice([-20, 0, 40]) + rng.normal(0, 8, later + 1)).round(rng.choice([-1, 3]))
    spare_kw = rng.uniform(-2, power_kw.sum())
    buy, sell = day_ahead[0] + rng.uniform(1, 25), day_ahead[0] - rng.uniform(1, 25)
    tasks = Tasks(power_kw, left[None], np.zeros((1, left.size), int), window[None])
    fast = (
        tasks,
        left[None],
        0,
        np.array([spare_kw]),
        day_ahead,
        np.array([buy]),
        np.array([sell]),
    )
    return fast, (power_kw, left, window, spare_kw, day_ahead[1:], buy, sell)


@pytest.mark.parametrize("seed", range(40))
def test_the_tasks_that_run_now_are_an_optimum_of_the_milp(seed):
    fast, milp = random_schedule(np.random.default_rng(seed))
    chosen = choose_tasks(*fast)[0]
    assert reference.schedule_cost(*milp, now=chosen) == pytest.approx(
        reference.schedule_cost(*milp), abs=1e-6
    )


def test_a_task_that_has_not_woken_plays_no_part():
    def first_runs(second_wakes):
        tasks = Tasks(
            np.array([1.0, 1.0]),
            np.array([[1, 3]]),
            np.array([[0, second_wakes]]),
            np.array([[3, 3]]),
        )
        prices = np.array([30.0, 31, 32, 33]), np.array([40.0]), np.array([20.0])
        return choose_tasks(tasks, tasks.slots, 0, np.ones(1), *prices)[0].tolist()

    assert first_runs(second_wakes=0) == [False, True]
    assert first_runs(second_wakes=1) == [True, False]


def random_game(rng):
    values = rng.uniform(0.2, 2), rng.uniform(0, 50), rng.uniform(0, 40), 0.5625
    rivals_kw = 0.1 * rng.integers(1, 15, 13) * (rng.random(13) < rng.choice([0, 0.2, 0.6]))
    shortage_kw = round(rng.uniform(0.1, rivals_kw.sum() + 2), rng.choice([1, 3]))
    return game.Players(*map(column, values)), game.Stakes(shortage_kw, 60.0, 12, 0.1), rivals_kw


def auctioned_utility(player, stakes, rivals_kw, tick, quantity_kw):
    prices = stakes.price_per_mwh(np.append(np.arange(rivals_kw.size), tick))
    result = clear_merit_order(prices, np.append(rivals_kw, quantity_kw), stakes.shortage_kw)
    price, awarded_kw = (
        stakes.buy_per_mwh if result.unmet_kw else result.price,
        result.accepted_kw[-1],
    )
    return price * awarded_kw / 1000 - player.discomfort_per_h(awarded_kw).item()


@pytest.mark.parametrize("seed", range(40))
def test_the_best_response_matches_the_milp_and_pays_what_it_promises(seed):
    player, stakes, rivals_kw = random_game(np.random.default_rng(seed))
    best = game.best_responses(player, stakes, rivals_kw[None])
    promised = best.utility_per_h[0]
    assert promised == pytest.approx(
        reference.best_utility_per_h(player, stakes, rivals_kw), abs=1e-8
    )
    assert promised == pytest.approx(
        auctioned_utility(player, stakes, rivals_kw, best.tick[0], best.quantity_kw[0])
    )


@pytest.mark.parametrize("seed", range(100, 115))
def test_no_offer_that_covers_its_cost_beats_the_best_response_in_the_real_auction(seed):
    player, stakes, rivals_kw = random_game(np.random.default_rng(seed))
    utilities = [0.0]
    for tick in range(13):
        for size_kw in np.arange(0.1, player.most_kw.item(), 0.1):
            if tick * 5 * size_kw / 1000 >= player.discomfort_per_h(size_kw):
                utilities.append(auctioned_utility(player, stakes, rivals_kw, tick, size_kw))
                own = game.utility_per_h(
                    player, stakes, rivals_kw[None], np.array([tick]), np.array([size_kw])
                )
                assert own[0] == pytest.approx(utilities[-1], abs=1e-12)
    assert game.best_responses(player, stakes, rivals_kw[None]).utility_per_h[0] == pytest.approx(
        max(utilities)
    )


@pytest.mark.parametrize("confidence", [0.0, 0.8, 0.99])
def test_the_purchase_is_within_its_gap_of_the_linear_programme(confidence):
    rng = np.random.default_rng(1)
    net_kw = rng.gamma(1, 2, (1, 16, 40)) - rng.uniform(0, 2, (1, 16, 1))
    short_cost, long_cost = rng.uniform(1, 20, (2, 16))
    bought_kw, gap = purchase.least_cvar_kw(net_kw, short_cost, long_cost, confidence)
    missing_kw = net_kw[0] - bought_kw.T
    costs = np.sort(short_cost @ missing_kw.clip(min=0) - long_cost @ missing_kw.clip(max=0))
    risk = costs[-max(round(40 * (1 - confidence)), 1) :].mean()
    optimum = reference.least_cvar(net_kw[0], short_cost, long_cost, confidence)
    assert gap <= 0.005
    assert optimum * (1 - 1e-6) <= risk <= optimum * (1 + 1e-6) / (1 - gap)


@pytest.mark.parametrize(
    ("offers", "demand_kw", "accepted_kw", "price", "unmet_kw"),
    [
        ([], 0, [], np.nan, 0),
        ([], 5, [], np.nan, 5),
        ([(10, 2)], 0, [0], np.nan, 0),
        ([(30, 2), (10, 1), (20, 2)], 2, [0, 1, 1], 20, 0),
        ([(10, 0.1), (20, 0.2), (30, 5)], 0.1 + 0.2, [0.1, 0.2, 0], 20, 0),
        ([(10, 0.1), (10, 0.7), (30, 5)], 0.8, [0.1, 0.7, 0], 10, 0),
        ([(20, 3), (10, 1), (20, 1)], 3, [1.5, 1, 0.5], 20, 0),
        ([(20, 1), (10, 1), (20, 3)], 3, [0.5, 1, 1.5], 20, 0),
        ([(-5, 1), (99, 0)], 4, [1, 0], -5, 3),
    ],
    ids=[
        "empty",
        "no offers",
        "no demand",
        "plain",
        "exact",
        "exact, rounded down",
        "tie",
        "tie turned",
        "short",
    ],
)
def test_the_merit_order_by_hand(offers, demand_kw, accepted_kw, price, unmet_kw):
    result = clear_merit_order(*np.reshape(offers, (-1, 2)).T.astype(float), demand_kw)
    assert result.accepted_kw == pytest.approx(accepted_kw)
    assert [result.price, result.unmet_kw] == pytest.approx([price, unmet_kw], nan_ok=True)
