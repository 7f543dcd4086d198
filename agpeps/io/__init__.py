"""Files: states, checkpoints, tables and text."""
