"""Loop hafnians of single patterns, for few photons in many modes."""
