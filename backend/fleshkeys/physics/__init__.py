"""Projective dynamics. Lengths are in millimetres, stresses in kilopascals and forces in millinewtons."""
