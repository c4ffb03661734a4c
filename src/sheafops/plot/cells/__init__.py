"""Pictures of complexes, sheaves and operators."""
