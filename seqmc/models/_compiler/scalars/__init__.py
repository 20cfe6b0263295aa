"""The scalar graph, and what can be done with one."""
