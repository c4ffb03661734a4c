"""The geometry of a point cloud."""
