"""Job files, the output folder and resuming."""
