"""Methods that integrate over free parameters, around any filter."""
