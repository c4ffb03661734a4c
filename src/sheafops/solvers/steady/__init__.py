"""Equations without time: solves and spectra."""
