"""The statistics of a machine: compare them with a model, and correct the model."""
