"""Those who buy for a fleet of devices, and steer it."""
