"""The error that the mesh leaves: its estimate from a space of one degree more, and refinement by that estimate."""
