"""The experiments of the five papers, and of our own, to be run again with one command."""
