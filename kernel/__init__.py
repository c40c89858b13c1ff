"""Agents, messages, markets and rounds. It names no device and no market."""
