"""The landmark network: an encoder from landmarks to the weights of some shapes, and a corrector for those."""
