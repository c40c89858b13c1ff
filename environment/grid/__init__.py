"""Networks, their limits and topology, and the power flow."""
