"""Playback of the hand networks that release 0.1.0 trained. Nothing trains them any more."""
