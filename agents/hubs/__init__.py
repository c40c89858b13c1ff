"""Energy hubs, and the DSO that switches the network for them (Y. Wang et al., 2020)."""
