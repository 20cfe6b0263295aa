"""The BOLD signal of a voxel, in percent signal change."""
