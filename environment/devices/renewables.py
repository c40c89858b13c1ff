"""Output of PV arrays and wind turbines, as a share of their rating. All constants are assumed."""

import numpy as np
import pandas as pd
import pvlib

from gridbazaar.environment.arrays import Floats
from gridbazaar.environment.inputs.weather import Weather

PV_POWER_PER_C = -0.004
PV_SYSTEM_EFFICIENCY = 0.86
USUAL_WIND_M_S = 1.0  # cools the cells where the weather has no wind, as in rating tests
ALBEDO = 0.2
HUB_HEIGHT_M = 80.0
CUT_IN_M_S, RATED_M_S, CUT_OUT_M_S = 3.0, 12.0, 25.0


def pv_share(weather: Weather) -> Floats:
    """PVWatts at Faiman's cell temperature, less system losses.

    The weather's `ghi_w_m2` is taken as the light on the array's own plane.
    """
    weather.require("ghi_w_m2", "its PV")
    wind_m_s = np.nan_to_num(weather.wind_m_s, nan=USUAL_WIND_M_S)
    cell_c = pvlib.temperature.faiman(weather.ghi_w_m2, weather.outdoor_c, wind_m_s)
    direct = pvlib.pvsystem.pvwatts_dc(weather.ghi_w_m2, cell_c, 1.0, PV_POWER_PER_C)
    return np.asarray(np.clip(direct * PV_SYSTEM_EFFICIENCY, 0.0, 1.0))


def sun_angles_deg(times_s: Floats, north_deg: float, east_deg: float) -> Floats:
    """Rows of the sun's zenith, its azimuth and the day of the year, at those Unix times."""
    times = pd.to_datetime(times_s, unit="s", utc=True)
    sun = pvlib.solarposition.ephemeris(times, north_deg, east_deg)
    return np.array([sun.apparent_zenith, sun.azimuth, times.dayofyear])


def on_plane_w_m2(ghi_w_m2: Floats, sun: Floats, tilt_deg: Floats, azimuth_deg: Floats) -> Floats:
    """Light on a tilted plane, by Erbs's split into beam and diffuse light and an even sky."""
    zenith_deg, sun_deg, day = sun
    parts = pvlib.irradiance.erbs(ghi_w_m2, zenith_deg, day)
    light = pvlib.irradiance.get_total_irradiance(
        tilt_deg,
        azimuth_deg,
        zenith_deg,
        sun_deg,
        parts["dni"],
        ghi_w_m2,
        parts["dhi"],
        albedo=ALBEDO,
    )
    return np.asarray(light["poa_global"])


def on_walls_w_m2(ghi_w_m2: Floats, sun: Floats) -> Floats:
    """The mean of four upright planes that face north, east, south and west. Inputs are columns."""
    light_w_m2 = on_plane_w_m2(ghi_w_m2, sun, np.array(90.0), np.arange(0.0, 360.0, 90.0))
    return np.asarray(light_w_m2.mean(axis=-1, keepdims=True))


def wind_share(weather: Weather) -> Floats:
    """A cubic power curve, with the wind raised to the hub by the one-seventh power law."""
    weather.require("wind_m_s", "its turbine")
    hub_m_s = weather.wind_m_s * (HUB_HEIGHT_M / 10) ** (1 / 7)
    share = (hub_m_s**3 - CUT_IN_M_S**3) / (RATED_M_S**3 - CUT_IN_M_S**3)
    return np.where(hub_m_s < CUT_OUT_M_S, np.clip(share, 0.0, 1.0), 0.0)
