"""An evidence over free parameters that does not rest on the order of the data."""
