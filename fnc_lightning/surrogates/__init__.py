"""Models of a simulator's runs, behind one protocol."""
