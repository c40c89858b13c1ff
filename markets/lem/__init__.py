"""The real-time local market (Hui et al., 2022)."""
