"""Operators spread over several devices."""
