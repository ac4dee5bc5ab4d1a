"""A median for every pixel, voxel or window."""
