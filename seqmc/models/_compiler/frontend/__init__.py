"""From PyTensor's graphs to the scalar graph."""
