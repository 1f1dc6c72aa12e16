"""Files of samples and graphs, and programs in other languages."""
