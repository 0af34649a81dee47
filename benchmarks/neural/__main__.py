"""The neural correctors against the simulation, and against the clock."""

from benchmarks.neural import accuracy, cost, hands
from benchmarks.outside import RIGS, run_parts

PARTS = {
    "own": accuracy.own,
    "pressed": accuracy.pressed_poses,
    "materials": accuracy.own_materials,
    "cost": cost.cost,
    "shipped": accuracy.shipped,
    "hands": hands.hands,
}


if __name__ == "__main__":
    run_parts("neural", __doc__, PARTS, "--rig", RIGS)
