"""Graphs with features and labels."""
