"""The households, the operator and the supplier of a microgrid (Nematkhah et al., 2021)."""
