"""The BOLD pipeline of the draft, which is built on `sample`."""
