"""A network for one layout, which refines another model's posterior of the hidden numbers."""
