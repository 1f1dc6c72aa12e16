"""Checks of what users pass in: arrays, labels, wires and sizes."""
