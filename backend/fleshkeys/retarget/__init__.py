"""Shapes and performances from one face to another."""
