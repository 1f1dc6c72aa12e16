"""Text, archives, tables of samples and DIMACS graphs."""
