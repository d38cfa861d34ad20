"""Colours that mean the same in every plot, and that the colour-blind can tell apart."""

__all__ = ["EXCLUDED", "KRIGING", "MODEL", "OTHERS", "TRUTH"]

MODEL = "#0072b2"
KRIGING = "#e69f00"
TRUTH = "#d62728"
EXCLUDED = "#d55e00"
OTHERS = ("#009e73", "#cc79a7", "#56b4e9")
