"""Where a fit runs: from a checkpoint, on threads or on a cluster."""
