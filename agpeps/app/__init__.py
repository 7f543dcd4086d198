"""Job files, the stage runner and the command line."""
