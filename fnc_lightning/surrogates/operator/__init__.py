"""The paper's baselines: neural operators, with and without the driving noise."""
