"""The neural correctors against the simulation, and against the clock."""
