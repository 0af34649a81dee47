"""Hands and other colliders on the face: penalty contact, friction and pinching. Start at `simulation`."""
