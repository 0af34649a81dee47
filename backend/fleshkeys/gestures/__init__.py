"""The built-in hand at work on any head: for the demo, the sample scene and the hand network's training."""
