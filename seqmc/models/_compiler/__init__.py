"""From PyTensor graphs to machine code that runs over many particles at once."""
