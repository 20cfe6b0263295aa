"""Reading evidences and histories from results, and drawing axes."""
