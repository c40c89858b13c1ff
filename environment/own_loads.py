"""The network's own loads and generators by bus, and the profiles that they follow."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy import sparse

from gridbazaar.environment.arrays import Floats, Ints, Phasors, sum_by, sum_power_by
from gridbazaar.environment.clock import Day
from gridbazaar.environment.grid.flow import Flow
from gridbazaar.environment.grid.grid import Elements, scaled
from gridbazaar.environment.grid.network import Network
from gridbazaar.environment.grid.phases.network import PhaseNetwork
from gridbazaar.environment.grid.phases.wiring import PhaseGrid

__all__ = ["BusShares", "OwnLoads", "Profiles", "ScriptShares", "VoltageShares", "scaled"]

_CANCELLED = 1e-9  # a sum this small against its parts is only rounding


@dataclass(frozen=True)
class Profiles:
    """`factors` is by round and profile. Each element names one for its P, and one for its Q."""

    factors: Floats
    active: Ints
    reactive: Ints


class VoltageShares(Protocol):
    """How the network's own loads and generators vary with the voltage."""

    def impose(
        self, network: Network, own: "Own", drawn_mva: Mapping[str, Phasors], round_: int
    ) -> None:
        """Tell the network, from what each population draws at each bus at rated voltage."""

    def factors(self, flow: Flow, own: "Own", population: str) -> Phasors:
        """By bus, what multiplies its P and Q in that flow, as `scaled` takes it."""


@dataclass(frozen=True)
class BusShares:
    """By bus, the shares of P and of Q that vary with the voltage, and with its square.

    As in pandapower, they apply to all the network's own elements there but its `gen`.
    """

    current: Phasors
    impedance: Phasors

    def impose(
        self, network: Network, own: "Own", drawn_mva: Mapping[str, Phasors], round_: int
    ) -> None:
        network.depend_on_voltage(*self.parts_mva(drawn_mva))

    def parts_mva(self, drawn_mva: Mapping[str, Phasors]) -> tuple[Phasors, Phasors]:
        total = sum((mva for name, mva in drawn_mva.items() if name != "gen"), 0 * self.current)
        return scaled(total, self.current), scaled(total, self.impedance)

    def factors(self, flow: Flow, own: "Own", population: str) -> Phasors:
        vm_pu = np.ones(self.current.size) if population == "gen" else flow.vm_pu
        return np.asarray(1 + 1j + self.current * (vm_pu - 1) + self.impedance * (vm_pu**2 - 1))


class ScriptShares:
    """Each load of an OpenDSS script has its own law. Those on one connection are cut alike."""

    def impose(
        self, network: Network, own: "Own", drawn_mva: Mapping[str, Phasors], round_: int
    ) -> None:
        assert isinstance(network, PhaseNetwork)
        grid, rated_mva = network.grid, 0 * network.rated_mva
        for name, by_bus in drawn_mva.items():
            elements, wanted = own[name].elements, own[name].by_element_mva(round_)
            served = _ratio(by_bus, grid.by_bus(elements.bus, wanted), 0.0)
            rated_mva[elements.index] = scaled(wanted, served[grid.positions(elements.bus)])
        network.follow_laws(rated_mva)

    def factors(self, flow: Flow, own: "Own", population: str) -> Phasors:
        assert isinstance(flow.grid, PhaseGrid)
        legs, count = flow.grid.legs, flow.grid.buses.size
        rated_mva = legs.rated_mva * np.isin(legs.customer, own[population].elements.index)
        at = flow.grid.wiring.connections.of_customers[legs.customer]
        real_mva = sum_power_by(at, scaled(rated_mva, legs.factors(flow.voltage)), count)
        return _ratio(real_mva, sum_power_by(at, rated_mva, count), 1.0)


def _ratio(power: Phasors, of: Phasors, otherwise: float) -> Phasors:
    """For P and for Q, as `scaled` takes it."""
    parts = np.full(2 * power.size, otherwise)
    np.divide(power.view(float), of.view(float), out=parts, where=of.view(float) != 0)
    return parts.view(complex)


class OwnLoads:
    """One population of them. Arrays follow `buses`, and a generator draws less than nothing."""

    def __init__(self, elements: Elements, profiles: Profiles | None, is_shaped: bool) -> None:
        self.elements = elements
        self.is_shaped = is_shaped
        """Whether the load factor multiplies it."""
        self.buses, place = np.unique(elements.bus, return_inverse=True)
        self.nominal_mva = sum_power_by(place, elements.drawn_mva, self.buses.size)
        """What `shares` multiplies: the sum of each bus's elements. Where elements with profiles
        cancel, no multiple of that sum would do, so it is the sum of the positive ones."""
        self._profiles = profiles
        if profiles:
            for part in ("real", "imag"):
                total = getattr(self.nominal_mva, part)
                positive = sum_by(place, getattr(elements.drawn_mva, part).clip(min=0), total.size)
                np.copyto(total, positive, where=np.abs(total) < _CANCELLED * positive)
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

    def by_element_mva(self, round_: int) -> Phasors:
        """What each element draws in a round, but for the load factor."""
        if (profiles := self._profiles) is None:
            return self.elements.drawn_mva
        now = profiles.factors[round_]
        return scaled(self.elements.drawn_mva, now[profiles.active] + 1j * now[profiles.reactive])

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


Own = Mapping[str, OwnLoads]
