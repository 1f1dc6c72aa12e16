"""What detectors report for the photons that reach them, and the counts that they add."""
