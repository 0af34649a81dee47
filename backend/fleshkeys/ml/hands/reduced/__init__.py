"""A reduced model of touch, on the skin alone. It is the recurrent part of the hand network."""
