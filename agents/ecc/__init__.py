"""The energy consumption controller of a household."""
