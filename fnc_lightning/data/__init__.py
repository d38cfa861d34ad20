"""Import paths of release 1.0, which keep working."""
