"""The fast method: proved optimal where the topologies can be listed, else a tabu search."""

from dataclasses import dataclass

import numpy as np

from gridbazaar.environment.arrays import Bools, Floats, Ints, Phasors
from gridbazaar.environment.grid.radial import Switchable, Trees
from gridbazaar.kernel.errors import ClearingError

EXCESS_MW = 1e4  # for each pu beyond a limit, so that limits come before any loss

_BATCH = 400
_MOST_CANDIDATES = 3000
_PATIENCE = 12


@dataclass(frozen=True)
class Switching:
    """A topology for each hour. `status` is "optimal" if no sequence costs less."""

    topologies: Bools
    status: str


class Planner:
    def __init__(self, network: Switchable) -> None:
        self._network, self._every = network, network.every_topology()
        if self._every is not None:
            self._trees = network.trees(self._every)

    def plan(
        self, loads_mva: Phasors, weights: Floats, start: Bools, most_changes: int
    ) -> Switching:
        """The least weighted loss, with at most `most_changes` switchings before each hour."""
        network = self._network
        if self._every is None:
            pool = _searched_pool(network, loads_mva, start, most_changes)
            trees = network.trees(pool)
        else:
            pool, trees = self._every, self._trees
        distance = (pool != start).sum(axis=1)
        hours = [
            _Costs(network, trees, load_mva, weight, distance <= (hour + 1) * most_changes)
            for hour, (load_mva, weight) in enumerate(zip(loads_mva, weights, strict=True))
        ]
        # Staying put is always allowed, and the hours' best are the likeliest to be needed.
        least = np.array([hour.least() for hour in hours])
        if np.isinf(least).any():
            raise ClearingError("no topology has a power flow at the forecast load")
        seeds = np.unique([distance.argmin(), *(hour.cost.argmin() for hour in hours)])
        candidates = [np.union1d(seeds, hour.cost.argsort(kind="stable")[:100]) for hour in hours]
        path, cost = _cheapest_path(pool, hours, candidates, start, most_changes)
        spare, proved = cost - least.sum(), self._every is not None
        if spare > 1e-9:
            # A better path cannot be further above the least in any one hour than this is in all.
            for i, hour in enumerate(hours):
                near = hour.within(least[i] + spare)
                proved &= near.size <= _MOST_CANDIDATES
                candidates[i] = np.union1d(near[:_MOST_CANDIDATES], path[i])
            path, cost = _cheapest_path(pool, hours, candidates, start, most_changes)
        if np.isinf(cost):
            raise ClearingError("no sequence of topologies has a power flow in every hour")
        return Switching(pool[path], "optimal" if proved and network.is_exact else "searched")


def penalised_mw(loss_and_excess: tuple[Floats, Floats]) -> Floats:
    return loss_and_excess[0] + EXCESS_MW * loss_and_excess[1]


class _Costs:
    """One hour's cost of each tree: a lower bound until it is needed exactly."""

    def __init__(
        self, network: Switchable, trees: Trees, load_mva: Phasors, weight: float, reachable: Bools
    ) -> None:
        self._network, self._trees, self._load_mva, self._weight = network, trees, load_mva, weight
        bound = weight * penalised_mw(network.bound(trees, load_mva)) if network.is_plain else 0.0
        self.cost: Floats = np.where(reachable, bound, np.inf)
        self._exact = ~reachable

    def exact(self, chosen: Ints) -> Floats:
        if (new := chosen[~self._exact[chosen]]).size:
            solved = self._network.solve(self._trees[new], self._load_mva)
            self.cost[new], self._exact[new] = self._weight * penalised_mw(solved), True
        return self.cost[chosen]

    def least(self) -> float:
        count = _BATCH
        while not self._exact[self.cost.argmin()]:
            self.exact(np.argpartition(self.cost, min(count, self.cost.size - 1))[:count])
            count *= 2
        return float(self.cost.min())

    def within(self, most: float) -> Ints:
        """Cheapest first."""
        near = np.flatnonzero(self.cost <= most)
        near = near[self.exact(near) <= most]
        return near[self.cost[near].argsort(kind="stable")]


def _cheapest_path(
    pool: Bools, hours: list[_Costs], candidates: list[Ints], start: Bools, most_changes: int
) -> tuple[list[int], float]:
    """Dynamic programming over the hours. Of equal paths it takes one with few changes."""
    before, totals, steps = start[None].astype(np.float32), np.zeros(1), []
    for hour, chosen in zip(hours, candidates, strict=True):
        after = pool[chosen].astype(np.float32)
        changes = 2 * (start.sum() - after @ before.T).astype(np.float64)
        reached = np.where(changes <= most_changes, totals + 1e-12 * changes, np.inf)
        steps.append(reached.argmin(axis=1))
        before, totals = after, reached.min(axis=1) + hour.exact(chosen)
    path, place = [], int(totals.argmin())
    for chosen, step in zip(candidates[::-1], steps[::-1], strict=True):
        path.append(int(chosen[place]))
        place = int(step[place])
    return path[::-1], float(totals.min())


def _searched_pool(
    network: Switchable, loads_mva: Phasors, start: Bools, most_changes: int
) -> Bools:
    """Every topology that a tabu search visits, for each hour from the best of the hour before."""
    pool, best, searched = {start.tobytes(): start}, start, set()
    for load_mva in loads_mva if most_changes > 1 else ():
        if load_mva.tobytes() in searched:
            continue
        searched.add(load_mva.tobytes())
        current, visited, stale = best, {best.tobytes()}, 0
        least = penalised_mw(network.solve(network.trees(best[None]), load_mva))[0]
        while stale < _PATIENCE:
            options = np.array(
                [each for each in network.neighbours(current) if each.tobytes() not in visited]
            )
            if options.size == 0:
                break
            costs = penalised_mw(network.solve(network.trees(options), load_mva))
            current, stale = options[costs.argmin()], stale + 1
            visited.add(current.tobytes())
            pool[current.tobytes()] = current
            if costs.min() < least - 1e-12:
                best, least, stale = current, costs.min(), 0
    return np.array(list(pool.values()))
