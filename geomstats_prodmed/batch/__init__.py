"""Many medians at once: one for every pixel, voxel, group or resample."""
