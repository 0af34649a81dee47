"""Flesh and bone for face rigs."""
