"""Linear algebra in NumPy and SciPy."""
