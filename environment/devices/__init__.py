"""The physics of devices. None of them knows of money."""
