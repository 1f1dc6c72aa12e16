"""Hafnians, Torontonians, subset sums and long arithmetic: arrays in, arrays out."""
