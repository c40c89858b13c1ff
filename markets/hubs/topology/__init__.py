"""Choosing which lines to open, hour by hour, for the least cost of losses."""
