"""The flesh of a head as a physical body."""
