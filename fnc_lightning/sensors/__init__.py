"""The observation model: what a sensor reads, and with what noise."""
