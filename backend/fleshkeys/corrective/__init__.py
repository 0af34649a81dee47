"""The per-pose pipeline, and driven corrective keys fitted to it."""
