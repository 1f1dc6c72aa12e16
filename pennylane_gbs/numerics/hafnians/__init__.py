"""Loop hafnians and their derivatives, which give the probabilities of photon counts."""
