"""What the commands on point files share: options, reading, the shape, and results."""
