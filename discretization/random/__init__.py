"""Random inputs and polynomial chaos."""
