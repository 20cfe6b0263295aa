"""Comparison, diagnostics, plots and reports."""
