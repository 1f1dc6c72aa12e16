"""One class a gate: its action, its arguments and its rules."""
