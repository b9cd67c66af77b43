"""Reading the files that people export."""
