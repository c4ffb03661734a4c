"""The geometry of a triangle mesh."""
