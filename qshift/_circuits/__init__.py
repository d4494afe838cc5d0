"""What circuits are made of: plain gates, their angles, Pauli terms and light cones.

Nothing here knows of derivative rules or primitives, so the pipeline and the simulator both build on it.
"""
