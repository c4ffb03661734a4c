"""The library's own format, behind `save` and `load`."""
