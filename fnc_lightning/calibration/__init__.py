"""Learn from real readings how far off a simulator is."""
