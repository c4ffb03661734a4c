"""Sheaf neural networks on graphs."""

__all__: list[str] = []
