"""The local mixture: kriging within each neighbourhood of the runs."""
