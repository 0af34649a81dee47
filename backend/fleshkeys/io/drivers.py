"""Where a rig's drivers are kept: as a table inside a glTF, and as Blender's expressions in a file beside any rig."""

import json
import os
from collections.abc import Sequence
from pathlib import Path
from typing import IO, Any

from fleshkeys.io import is_gltf
from fleshkeys.io.files import errors_naming_file, read_text, require_existing
from fleshkeys.io.gltf import malformed_as_error
from fleshkeys.io.gltf_file import GltfFile
from fleshkeys.io.size_checks import check_json_size
from fleshkeys.protocol.driver_table import TABLE_KEY, Driver, check_drivers, from_table, to_table
from fleshkeys.protocol.errors import FleshKeysError

EXPRESSIONS_VERSION = 1


def expressions_path(rig_path: str | os.PathLike[str]) -> Path:
    return Path(rig_path).with_suffix(".drivers.json")


def write_expressions(file: IO[bytes], expressions: Sequence[dict[str, Any]], errors_mm: Sequence[float]) -> None:
    """Each of the `expressions` has a shape, an expression and its variables."""
    content = {"drivers": expressions, "errors_mm": errors_mm, "version": EXPRESSIONS_VERSION}
    file.write(json.dumps(content, indent=2).encode())


def store_table(file: GltfFile, drivers: Sequence[Driver] | None) -> None:
    """Put the drivers into the document. None takes out those that it has."""
    if drivers is None:
        _own_extras(file).pop(TABLE_KEY, None)
        return
    extras = file.document["asset"].setdefault("extras", {})
    if not isinstance(extras, dict):
        raise FleshKeysError("The file's asset.extras is not an object, so it cannot hold the drivers. Make it one.")
    extras.setdefault("fleshkeys", {})[TABLE_KEY] = to_table(drivers)


def read_drivers(rig_path: str | os.PathLike[str]) -> list[Driver]:
    """Return the drivers in a rig's table or else, as for .npz and what release 0.1.0 wrote, in the file beside it."""
    beside = expressions_path(rig_path)
    with errors_naming_file(rig_path):
        if is_gltf(rig_path):
            with malformed_as_error():
                extras = _own_extras(GltfFile.read(require_existing(rig_path)))
                if TABLE_KEY in extras:
                    return from_table(extras[TABLE_KEY])
        if not beside.exists():
            raise FleshKeysError(
                f"The rig holds no drivers, and {beside.name} is not beside it. Give a rig that `correctives` wrote."
            )
    with errors_naming_file(beside):
        return _read_expressions(beside)


def _read_expressions(path: Path) -> list[Driver]:
    check_json_size(path)
    try:
        content = json.loads(read_text(path))
        if content["version"] > EXPRESSIONS_VERSION:
            raise FleshKeysError("The drivers were made by a newer FleshKeys. Update it.")
        rows = content["drivers"]
        drivers = [Driver.from_expression(row["shape"], row["expression"], row["variables"]) for row in rows]
    except (LookupError, TypeError, ValueError, RecursionError) as error:
        raise FleshKeysError("The file of drivers is cut short or damaged. Fit the correctives again.") from error
    check_drivers(drivers)
    return drivers


def _own_extras(file: GltfFile) -> dict[str, Any]:
    extras = file.document["asset"].get("extras")
    return extras.get("fleshkeys", {}) if isinstance(extras, dict) else {}
