"""The device, and one file for each way to run a circuit on it."""
