"""Norms on covectors, and their Legendre maps."""
