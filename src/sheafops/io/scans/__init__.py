"""The formats that are read through libraries, each of which is imported on first use."""
