"""What is built on training: solvers, learning from data, and the analysis of experiments."""
