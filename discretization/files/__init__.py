"""Mesh files. meshio parses them; the modules here recover what it drops, and check what it returns."""
