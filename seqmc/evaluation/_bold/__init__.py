"""Maps of the BOLD response: fitting, reporting and simulating."""
