"""Block-sparse Grassmann tensors."""
