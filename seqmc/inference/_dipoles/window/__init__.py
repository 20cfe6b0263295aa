"""Static dipoles over the whole window at once, with all their moments integrated out."""
