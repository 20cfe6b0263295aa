"""What a caller gives a model: data, inputs and fixed parameters."""
