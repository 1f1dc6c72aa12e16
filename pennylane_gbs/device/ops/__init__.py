"""What a circuit holds besides gates: bases, programs, detectors and observables."""
