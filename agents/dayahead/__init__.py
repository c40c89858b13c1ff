"""The aggregators, devices and operator of the day-ahead market (X. Wang et al., 2021)."""
