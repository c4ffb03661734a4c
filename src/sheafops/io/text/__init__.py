"""Text and tables, for files of any kind."""
