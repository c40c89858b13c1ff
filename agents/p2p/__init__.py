"""Thermostatically controlled loads and their aggregators (Song et al., 2020)."""
