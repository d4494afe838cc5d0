"""Less bias from a device, by calibrating the same circuit at Clifford bindings."""
