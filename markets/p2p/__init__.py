"""Trading among aggregators of TCLs (Song et al., 2020)."""
