"""The network of site tensors: its starts, the simple update, and exact contraction."""
