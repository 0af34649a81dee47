"""python -m benchmarks.speed.jobs NAME ARGUMENTS_AS_JSON RESULT.json"""

import json
import sys
from importlib import import_module
from pathlib import Path

name, arguments, result = sys.argv[1:]
Path(result).write_text(json.dumps(import_module(f"{__package__}.{name}").measure(**json.loads(arguments))))
