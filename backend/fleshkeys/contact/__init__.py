"""Keep lips, lids, teeth and eyeballs out of one another. Lengths are in millimetres."""
