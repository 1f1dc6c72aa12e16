"""Learning from data: fits, generative models and their costs."""
