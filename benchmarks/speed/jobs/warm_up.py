"""What a machine does once, and no row should pay for: compile the kernels, derive the built-in head, test the GPU."""

from fleshkeys import FleshKeysError
from fleshkeys.runtime.devices import choose_device, describe_devices
from fleshkeys.runtime.warp_setup import wp
from fleshkeys.sim.gestures.target import GestureTarget
from fleshkeys.worker.compilation import kernel_modules


def measure():
    """Return the devices that work, and a sentence about the GPU."""
    for name in kernel_modules():
        wp.load_module(name, "cpu")
    GestureTarget.builtin()
    try:
        devices = ["cpu", choose_device("cuda")]
    except FleshKeysError:
        devices = ["cpu"]
    return {"devices": devices, "gpu": describe_devices()["gpu"]}
