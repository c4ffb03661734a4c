"""Lifted layers and their nonlinearities."""
