"""Kriging: all values are jointly Gaussian."""
