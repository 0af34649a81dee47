"""Face features, skull and jaw, and the tissue lattice, found from a rig alone."""
