"""Air conditioners and heat pumps, with an inverter or on/off."""
