"""Models of a simulator's runs: the protocol and what all share, and then a folder for each model."""
