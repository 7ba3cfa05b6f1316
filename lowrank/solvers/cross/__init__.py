"""A train from a few of a function's entries: Oseledets and Tyrtyshnikov, LAA 432 (2010)."""
