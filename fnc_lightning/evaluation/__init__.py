"""Trials on runs whose truth is known, their scores, and the choice between models."""
