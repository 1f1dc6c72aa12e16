"""Gradients from shots: the paper's estimator, the other scores, reweighting and shifts."""
