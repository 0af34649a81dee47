"""The request that compiles the CPU's kernels ahead of their first use. Warp keeps them on disk."""

import pkgutil
from importlib import import_module

from fleshkeys.protocol.messages import Message
from fleshkeys.runtime.warp_setup import wp
from fleshkeys.worker.channel import Channel

KERNEL_PACKAGES = ("runtime", "geometry", "collision", "fem", "anatomy", "sim", "retarget", "ml.hands.reduced")
KERNEL_MODULES = ("ml.hands.features",)  # in packages that cannot be imported whole without PyTorch


def compile_kernels(channel: Channel) -> Message:
    names = kernel_modules()
    for done, name in enumerate(names):
        channel.progress("Compiling the solver", done, len(names))
        wp.load_module(name, "cpu")
    return Message("done")


def kernel_modules() -> list[str]:
    """Import KERNEL_PACKAGES and KERNEL_MODULES, and return the names of the modules that have kernels."""
    names = []
    for name in KERNEL_PACKAGES:
        package = import_module(f"fleshkeys.{name}")
        for module in pkgutil.walk_packages(package.__path__, f"{package.__name__}."):
            import_module(module.name)
            if wp.get_module(module.name).kernels:
                names.append(module.name)
    return names + [import_module(f"fleshkeys.{name}").__name__ for name in KERNEL_MODULES]
