"""The embedded simulator: two ordinary V2 primitives, fast on batches of nearly equal bindings.

It knows nothing of derivatives. A circuit is cut to the light cones of what is measured; each piece runs on the
compiled kernel, or on Aer if it is too wide.
"""
