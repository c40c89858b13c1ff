"""Scenarios, the Mesa model, the scheduler, market protocols and the recorder."""
