"""Pictures of point clouds and norms."""
