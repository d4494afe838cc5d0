"""Stage 3, running: from a scheme and points to jobs on a primitive, and from their results to readings."""
