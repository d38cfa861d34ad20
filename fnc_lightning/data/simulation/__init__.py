"""An import path of release 1.0."""
