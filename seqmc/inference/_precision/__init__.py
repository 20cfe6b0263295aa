"""Evidence to a stated precision, and the check of a default fit by a second route."""
