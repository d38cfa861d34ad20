"""Read text, tables and polygons as people save them, and write files atomically."""
