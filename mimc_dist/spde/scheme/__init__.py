"""The equation cut to N modes and M steps, as both back ends read it."""
