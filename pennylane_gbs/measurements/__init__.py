"""One measurement a class: its shape, its exact value and its estimate from shots."""
