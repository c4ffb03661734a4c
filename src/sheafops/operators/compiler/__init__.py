"""Making an expression fast without changing its value."""
