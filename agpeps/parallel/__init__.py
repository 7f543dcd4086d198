"""Ranks and threads. They map functions over batches, and know no physics."""
