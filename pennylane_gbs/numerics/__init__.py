"""Hafnians, Torontonians, matrices and long arithmetic: arrays in, arrays out."""
