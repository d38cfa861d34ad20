"""Everything that is Lightning."""
