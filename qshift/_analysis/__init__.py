"""Stage 1, analysis: what the circuit, the observable and the points are. No primitive is involved."""
