"""What users hold or call."""
