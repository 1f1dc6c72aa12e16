"""From a tape to its parameters, its light and its measurements."""
