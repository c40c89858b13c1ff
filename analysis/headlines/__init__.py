"""The numbers that each kind of market adds to the summary."""
