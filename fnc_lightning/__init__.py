"""Sensor placement and Bayesian inference for stochastic simulators."""
