"""How the built-in head looks: one painted texture, a tint for each vertex, and a plain material for each triangle."""
