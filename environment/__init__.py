"""The physical world: grid, weather, price and load series, and device physics."""
