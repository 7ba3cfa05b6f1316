"""The upwind symmetric interior penalty (SIPG) method: its forms and their assembly."""
