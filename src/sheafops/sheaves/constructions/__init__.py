"""New sheaves from old."""
