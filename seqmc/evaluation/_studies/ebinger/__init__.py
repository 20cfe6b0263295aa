"""Ebinger (2015): constrained particle filters, and the marginalized filter for moving dipoles."""

from seqmc.evaluation._studies.base import Part, Study
from seqmc.evaluation._studies.ebinger import constraints, tracking, visual

STUDY = Study(
    "Constrained filters and moving EEG dipoles",
    "Ebinger (2015), Particle filtering for EEG source localization and constrained state spaces.",
    (
        Part("constraints", "MDT against PDT", constraints.run),
        Part("settings", "MDT against PDT under other settings", constraints.run_settings),
        Part("tracking", "One and two moving dipoles", tracking.run),
        Part("visual", "A visual response on 16 electrodes", visual.run, needs="recording"),
    ),
    visual.check,
)
