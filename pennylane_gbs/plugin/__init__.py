"""The device, its operations, observables and measurements, and the gradient."""
