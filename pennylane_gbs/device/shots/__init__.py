"""Where a device's shots come from, and what each shot weighs."""
