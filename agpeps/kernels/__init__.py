"""The work on one row, in a portable and a compiled form."""
