"""From a scenario file to the parts of a model."""
