"""Neural sheaf diffusion and its relatives."""
