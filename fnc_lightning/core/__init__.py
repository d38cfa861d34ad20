"""Domains, variables and runs: the types that every other layer shares."""
