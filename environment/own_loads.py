"""The network's own loads and generators by bus, and the profiles that they follow."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from gridbazaar.environment.arrays import Floats, Ints, Phasors, sum_power_by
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

    def total_mw(self, load_factors: Floats) -> Floats:
        """By round."""
        factors = load_factors if self.is_shaped else np.ones(load_factors.size)
        if self._profiles is None:
            return np.asarray(factors * self.nominal_mva.real.sum())
        by_profile_mw = self.nominal_mva.real @ self._weights.real
        return np.asarray(factors * (self._profiles.factors @ by_profile_mw))
