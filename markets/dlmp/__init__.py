"""Welfare maximisation under AC power flow, and the locational prices that support it."""
