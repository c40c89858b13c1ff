"""The network's own loads and generators by bus, and the profiles that they follow."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from gridbazaar.environment.arrays import Floats, Ints, Phasors, sum_power_by
from gridbazaar.environment.clock import Day
from gridbazaar.environment.grid.grid import Elements


@dataclass(frozen=True)
class Profiles:
    """`factors` is by round and profile. Each element names one for its P, and one for its Q."""

    factors: Floats
    active: Ints
    reactive: Ints


def scaled(power: Phasors, shares: Phasors) -> Phasors:
    """Active power times the real part of `shares`, and reactive power times the imaginary."""
    return np.asarray(power.real * shares.real + 1j * power.imag * shares.imag)


@dataclass(frozen=True)
class VoltageShares:
    """By bus, the shares of P and of Q that vary with the voltage, and with its square.

    As in pandapower, they apply to all the network's own elements there but its `gen`.
    """

    current: Phasors
    impedance: Phasors

    def parts_mva(self, drawn_mva: Mapping[str, Phasors]) -> tuple[Phasors, Phasors]:
        """From what each population draws at each bus, at rated voltage."""
        total = sum((mva for name, mva in drawn_mva.items() if name != "gen"), 0 * self.current)
        return scaled(total, self.current), scaled(total, self.impedance)

    def at(self, vm_pu: Floats) -> Phasors:
        """What multiplies P and Q, as `scaled` takes it."""
        return np.asarray(1 + 1j + self.current * (vm_pu - 1) + self.impedance * (vm_pu**2 - 1))


class OwnLoads:
    """One population of them. Arrays follow `buses`, and a generator draws less than nothing."""

    def __init__(self, elements: Elements, profiles: Profiles | None, is_shaped: bool) -> None:
        self.is_shaped = is_shaped
        """Whether the load factor multiplies it."""
        self.buses, place = np.unique(elements.bus, return_inverse=True)
        self.nominal_mva = sum_power_by(place, elements.drawn_mva, self.buses.size)
        self._profiles = profiles
        if profiles:
            size = (self.buses.size, profiles.factors.shape[1])

            def weights(power: Floats, total: Floats, columns: Ints) -> sparse.csr_array:
                shares = np.divide(
                    power, total, out=1 / np.bincount(place)[place], where=total != 0
                )
                return sparse.csr_array((shares, (place, columns)), shape=size)

            power, total = elements.drawn_mva, self.nominal_mva[place]
            self._weights = weights(power.real, total.real, profiles.active) + 1j * weights(
                power.imag, total.imag, profiles.reactive
            )

    def shares(self, round_: int, load_factor: float) -> Phasors:
        """What multiplies each bus's nominal P and Q in a round, as `scaled` takes it."""
        factor = load_factor if self.is_shaped else 1.0
        if self._profiles is None:
            return np.full(self.buses.size, factor * (1 + 1j))
        return np.asarray(factor * (self._weights @ self._profiles.factors[round_]))

    def hourly_shares(self, day: Day, load_factors: Floats) -> Phasors:
        """The same by bus and hour of a day, from the load factor of each round."""
        factors = load_factors if self.is_shaped else np.ones(load_factors.size)
        if self._profiles is None:
            return np.tile(day.hourly(factors) * (1 + 1j), (self.buses.size, 1))
        by_profile = self._profiles.factors[day.rounds].T * factors[day.rounds]
        return np.asarray(self._weights @ np.array([day.by_hour(each) for each in by_profile]))

    def total_mw(self, load_factors: Floats) -> Floats:
        """By round."""
        factors = load_factors if self.is_shaped else np.ones(load_factors.size)
        if self._profiles is None:
            return np.asarray(factors * self.nominal_mva.real.sum())
        by_profile_mw = self.nominal_mva.real @ self._weights.real
        return np.asarray(factors * (self._profiles.factors @ by_profile_mw))
