"""Hourly clearing on a linearised network, and the bilevel game against it."""
