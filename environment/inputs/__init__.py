"""Prices, loads and weather by round, and the readers of users' files."""
