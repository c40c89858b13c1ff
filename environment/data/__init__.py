"""Bundled network parameters and synthetic profiles."""
