"""FleshKeys beside its peers: one run, one table. docs/benchmarks.md gives the method."""
