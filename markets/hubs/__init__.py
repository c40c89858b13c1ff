"""Trading among energy hubs, in a loop with the network's topology (Y. Wang et al., 2020)."""
