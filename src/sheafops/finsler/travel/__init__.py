"""Travel times on a mesh, under any norm."""
