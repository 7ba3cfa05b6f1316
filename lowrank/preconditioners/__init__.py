"""Preconditioners, each an ordinary operator."""
