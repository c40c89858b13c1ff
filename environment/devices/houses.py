"""A house with an air node and a mass node, and its heat pump.

    C_air  dT_air/dt  = G (T_out − T_air) + H (T_mass − T_air) + heat + the air's gains
    C_mass dT_mass/dt = H (T_air − T_mass) + the mass's gains

G is all that the air loses, to outdoors and to the ground, and T_out is the mean of those two by
their conductances. The two equations part into a slow and a fast mode, each of first order,
so a step is exact.
"""

from typing import NamedTuple

import numpy as np

from gridbazaar.environment.arrays import Floats, clipped

SUN_TO_MASS = 0.5  # of the sun that comes in; the rest and all internal gains warm the air


class Houses(NamedTuple):
    """The modes of each house, over a step of one length.

    The slow mode is the `stored` heat: `air_kwh_per_c` × T_air + `mass_kwh_per_c` × T_mass. The
    fast one is the `lead`: how far the air is above the temperature that this heat stands for.
    """

    air_kwh_per_c: Floats
    mass_kwh_per_c: Floats
    """The mass's heat capacity as the slow mode weights it, which is by `mass_weight`."""
    conductance_kw_per_c: Floats
    retention: Floats
    kwh_per_kw: Floats
    """What a step of heat into the air leaves stored."""
    mass_weight: Floats
    """What heat into the mass stores, as a multiple of that."""
    lead_retention: Floats
    lead_c_per_kw: Floats
    lead_mass_weight: Floats
    air_per_stored: Floats
    """How much of a rise in the slow mode's temperature the air shows."""

    @classmethod
    def of(
        cls,
        air_kwh_per_c: Floats,
        mass_kwh_per_c: Floats,
        conductance_kw_per_c: Floats,
        coupling_kw_per_c: Floats,
        hours: float,
    ) -> "Houses":
        total = (conductance_kw_per_c + coupling_kw_per_c) / air_kwh_per_c
        inner = coupling_kw_per_c / mass_kwh_per_c
        product = conductance_kw_per_c / air_kwh_per_c * inner
        fast = (total + inner + np.sqrt((total + inner) ** 2 - 4 * product)) / 2
        slow = product / fast
        # In each mode the mass moves by this multiple of the air.
        slow_shape, fast_shape = inner / (inner - slow), inner / (inner - fast)
        slow_kwh_per_c = air_kwh_per_c + slow_shape**2 * mass_kwh_per_c
        fast_kwh_per_c = air_kwh_per_c + fast_shape**2 * mass_kwh_per_c
        return cls(
            air_kwh_per_c,
            slow_shape * mass_kwh_per_c,
            conductance_kw_per_c,
            np.exp(-slow * hours),
            -np.expm1(-slow * hours) / slow,
            slow_shape,
            np.exp(-fast * hours),
            -np.expm1(-fast * hours) / fast / fast_kwh_per_c,
            fast_shape,
            1 / slow_kwh_per_c,
        )

    def stored_kwh(self, air_c: Floats, mass_c: Floats) -> Floats:
        return self.air_kwh_per_c * air_c + self.mass_kwh_per_c * mass_c

    def lead_c(self, air_c: Floats, mass_c: Floats) -> Floats:
        return air_c - self.air_per_stored * self.stored_kwh(air_c, mass_c)

    def drift(
        self, outside_c: Floats | float, sun_kw: Floats, gains_kw: Floats
    ) -> tuple[Floats, Floats]:
        """What a step's weather and gains add to the stored heat, and to the lead."""
        air_kw = self.conductance_kw_per_c * outside_c + gains_kw + (1 - SUN_TO_MASS) * sun_kw
        mass_kw = SUN_TO_MASS * sun_kw
        return (
            self.kwh_per_kw * (air_kw + self.mass_weight * mass_kw),
            self.lead_c_per_kw * (air_kw + self.lead_mass_weight * mass_kw),
        )

    @property
    def air_c_per_kw(self) -> Floats:
        """How much warmer a step of heat leaves the air."""
        return self.air_per_stored * self.kwh_per_kw + self.lead_c_per_kw

    def after_c(
        self, air_c: Floats, mass_c: Floats, drift: tuple[Floats, Floats], heat_kw: Floats | float
    ) -> tuple[Floats, Floats]:
        """The air and the mass after a step. Cooling is negative heat."""
        stored_kwh = self.stored_kwh(air_c, mass_c)
        lead_c = air_c - self.air_per_stored * stored_kwh
        stored_kwh = self.retention * stored_kwh + drift[0] + self.kwh_per_kw * heat_kw
        lead_c = self.lead_retention * lead_c + drift[1] + self.lead_c_per_kw * heat_kw
        air_c = self.air_per_stored * stored_kwh + lead_c
        return air_c, (stored_kwh - self.air_kwh_per_c * air_c) / self.mass_kwh_per_c


def heating_factors(outdoor_c: Floats | float) -> tuple[Floats, Floats]:
    """What multiplies a heat pump's rated COP and its rated heat: GridLAB-D's default curves."""
    f = clipped(1.8 * outdoor_c + 32, -22.0, 80.0)
    return (
        1 / (2.0391 - 0.039068 * f + 4.5617e-4 * f**2 - 2.03e-6 * f**3),
        0.3415 + 0.008941 * f + 1.0787e-4 * f**2,
    )


def cooling_factors(outdoor_c: Floats | float) -> tuple[Floats, Floats]:
    """The same while it cools. Outside the ranges here, each curve is held."""
    f = clipped(1.8 * outdoor_c + 32, 60.0, 130.0)
    return 1 / (-0.01364 + 0.01067 * f), 1.4892 - 0.00515 * f
