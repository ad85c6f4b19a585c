"""The output file."""
