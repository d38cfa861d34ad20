"""Read runs from files of any format into an Ensemble."""
