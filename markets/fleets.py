"""Which aggregator each device belongs to: the one on its bus."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from gridbazaar.environment.arrays import Floats, Ints, joined, sum_by
from gridbazaar.environment.errors import InputError
from gridbazaar.kernel.population import Population

Reading = Callable[[Any], Floats]  # of a population, with an entry for each device


class Fleets:
    """Sets each device population's `aggregator` column."""

    def __init__(
        self, aggregators: Sequence[Population[Any]], devices: Sequence[Any], kind: str
    ) -> None:
        self._devices = devices
        on_bus: dict[int, int] = {}
        for each in aggregators:
            for bus, number in zip(each.bus.tolist(), each.numbers.tolist(), strict=True):
                if on_bus.setdefault(bus, number) != number:
                    raise InputError(f"two of kind {kind} are on bus {bus}. Give each its own.")
        for units in devices:
            if strays := set(units.bus.tolist()) - on_bus.keys():
                raise InputError(
                    f"agents.{units.name} is on bus {min(strays)}, where there is no {kind}. "
                    "Add one there, or move them."
                )
            units.aggregator = np.array([on_bus[bus] for bus in units.bus.tolist()])

    def units(self, aggregators: Population[Any]) -> list[Ints]:
        """The numbers of each one's devices."""
        return [
            joined(d.numbers[d.aggregator == number] for d in self._devices)
            for number in aggregators.numbers
        ]

    def meter(self, aggregators: Population[Any]) -> Callable[[Reading], Floats]:
        """What totals a reading of the devices for each of these aggregators."""
        wired = [
            (d, mine) for d in self._devices if (mine := aggregators.holds(d.aggregator)).any()
        ]

        def total(read: Reading) -> Floats:
            parts = (
                sum_by(aggregators.rows(d.aggregator[mine]), read(d)[mine], aggregators.count)
                for d, mine in wired
            )
            return sum(parts, np.zeros(aggregators.count))

        return total
