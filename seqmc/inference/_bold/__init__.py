"""Evidences and posteriors of the models of a voxel, for one series or a whole map."""
