"""The only code that knows which array library runs."""
