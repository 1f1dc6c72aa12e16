"""Results without shots."""
