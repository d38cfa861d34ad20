"""The Functional Neural Coupling: a code for every field, and one energy over all codes."""
