"""Independent checks of a run folder."""
