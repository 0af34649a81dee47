"""Rigs and takes as plain arrays, and the geometry that needs no anatomy."""
