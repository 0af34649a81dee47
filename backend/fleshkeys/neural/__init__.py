"""Networks that stand in for the solver. Only `loop` and the modules that train import torch."""
