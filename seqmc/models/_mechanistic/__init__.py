"""Models of epidemics and populations in continuous time, and the parts to write others."""
