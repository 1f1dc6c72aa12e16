"""One class per measurement: its shape, its exact value and its estimate from shots."""
