"""Tensor trains (TT), which physicists call matrix product states.

Core k has shape (r_k, n_k, r_{k+1}). Bond k lies before core k, and r_k is its rank. The unfolding at a bond is the
matrix whose rows run over the axes before it. It is the product of a left and a right interface matrix.
"""
