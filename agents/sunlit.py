"""Kinds on which the sun shines, and which therefore need to know where they stand."""

import numpy as np
from pydantic import Field

from gridbazaar.agents.placing import Sampled
from gridbazaar.environment.arrays import Floats
from gridbazaar.environment.devices.renewables import sun_angles_deg
from gridbazaar.kernel.cells import Parameter
from gridbazaar.kernel.settings import Settings
from gridbazaar.markets.flexibility import Ahead, known_rounds

_ASSUMED_NORTH_DEG = 45.0


class SiteSettings(Settings):
    latitude_deg: float | None = Field(None, ge=-90, le=90)
    """By default that of the weather file, or else 45."""
    longitude_deg: float | None = Field(None, ge=-180, le=180)
    """By default that of the weather file, or else the middle of the run's time zone."""


class Sunlit(Sampled):
    north_deg = Parameter("Its latitude")
    east_deg = Parameter("Its longitude")

    def find_site(self) -> None:
        """From its keys, or else from the weather file. With neither it assumes one and says so."""
        clock, samples = self.model.environment.clock, self.model.environment.weather_source.samples
        given = self.settings.latitude_deg, self.settings.longitude_deg
        known = samples and samples.site_deg
        usual = known or (_ASSUMED_NORTH_DEG, clock.utc_offset_s / 240)
        site_deg = [u if g is None else g for g, u in zip(given, usual, strict=True)]
        self.north_deg, self.east_deg = site_deg
        self._sun = sun_angles_deg(clock.edges_s[:-1] + 30 * clock.step_minutes, *site_deg)
        if samples and "ghi_w_m2" in samples.values and not known and None in given:
            self.notice(
                "is taken to stand at latitude {:g} and longitude {:g}, since the weather does not "
                "say where it is; latitude_deg and longitude_deg set that".format(*site_deg)
            )

    def sun(self, ahead: Ahead) -> Floats:
        """The sun's angles in the middle of each round, as columns like those of the weather."""
        return np.asarray(self._sun[:, known_rounds(self.model.environment, ahead.rounds), None])
