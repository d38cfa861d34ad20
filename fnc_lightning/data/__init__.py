"""Runs, domains, readings and their files."""
