import subprocess
import sys
from pathlib import Path

import fleshkeys
from fleshkeys.worker.compilation import kernel_modules


def test_the_warm_up_compiles_every_module_with_kernels_but_the_demos():
    root = Path(fleshkeys.__file__).parent
    files = [path for path in root.rglob("*.py") if "@wp.kernel" in path.read_text("utf-8")]
    names = {".".join(path.relative_to(root.parent).with_suffix("").parts) for path in files}
    assert set(kernel_modules()) == {name for name in names if not name.startswith("fleshkeys.demo.")}


def test_the_worker_needs_no_package_that_the_add_on_leaves_out():
    program = """
import sys
from fleshkeys.protocol.messages import Message
from fleshkeys.worker import compilation, dispatch
compilation.kernel_modules()
assert dispatch.sample(Message("sample")).fields["materials"]
assert not {"PIL", "torch", "onnx", "dask"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", program], check=True)
