"""Lifted layers and their nonlinearities."""

__all__: list[str] = []
