"""What is measured. Each module's `measure` runs in a process of its own, and returns what JSON can hold."""
