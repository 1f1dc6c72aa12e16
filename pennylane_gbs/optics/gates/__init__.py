"""One class per gate: its action, its arguments and its rules."""
