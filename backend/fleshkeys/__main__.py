"""`python -m fleshkeys`."""

from fleshkeys.cli import start

start()
