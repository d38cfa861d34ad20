"""Draw values on their domain, for TensorBoard and reports alike."""
