"""One module for each market: its settings, its exchange steps and its settlement."""
