"""An approximate inverse of a large sparse matrix from a mesh, at a cost that grows linearly."""
