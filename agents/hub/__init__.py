"""Energy hubs."""
