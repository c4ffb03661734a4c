"""Matrices split over several devices."""
