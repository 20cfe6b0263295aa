"""What a method can be combined with. A method has every feature that it does not refuse."""

from __future__ import annotations

import enum


class Feature(enum.Enum):
    """A feature, with the words that complete "this method cannot ..."."""

    FREE_PARAMETERS = "integrate over free parameters"
    STREAM = "run as a stream"
    INNER = "be an inner filter"
    STORE = "store a history of particles on disk"
    BACKWARD = "smooth backwards"
    FIXED_LAG = "smooth at a fixed lag"
    CHECKPOINT = "keep a checkpoint"
    CLUSTER = "run on a cluster"
    CHECKS = "give predictive checks"
    FORECAST = "forecast"


NO_PARTICLES = (
    "it keeps no weighted particles of the states, so it has none to store. To save memory, use "
    "sq.History(every=...) or sq.History(last=...)"
)
