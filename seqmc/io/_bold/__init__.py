"""From NIfTI runs, sidecars and events to the series of voxels."""
