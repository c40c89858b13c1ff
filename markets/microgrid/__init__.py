"""A microgrid's two settlements and its curtailment market (Nematkhah et al., 2021)."""
