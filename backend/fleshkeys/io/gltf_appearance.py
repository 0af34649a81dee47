"""Give a glTF primitive the built-in head's texture and tint.

It stays one primitive with one material, because importers renumber the vertices of several, and a cache would not fit.
"""

from typing import Any

from fleshkeys.data.appearance.head import Appearance
from fleshkeys.io.gltf_accessors import add_attribute, append_item
from fleshkeys.io.gltf_file import GltfFile

_ALPHA_CUTOFF = 0.35  # below a half, so that lashes do not vanish at a distance


def add_appearance(file: GltfFile, primitive: dict[str, Any], appearance: Appearance) -> None:
    def texture(name: str, png: bytes) -> dict[str, int]:
        image = {"name": name, "bufferView": file.add_view(png), "mimeType": "image/png"}
        return {
            "index": append_item(file.document, "textures", {"source": append_item(file.document, "images", image)})
        }

    primitive["attributes"] |= {
        "TEXCOORD_0": add_attribute(file, appearance.uvs * (1, -1) + (0, 1)),  # glTF's V points down
        "COLOR_0": add_attribute(file, appearance.tints),
    }
    surface = {
        "baseColorTexture": texture("Colour", appearance.colour_png),
        "metallicRoughnessTexture": texture("Roughness", appearance.roughness_png),
        "metallicFactor": 0,
    }
    material = {"name": "Face", "pbrMetallicRoughness": surface, "doubleSided": True}
    material |= {"alphaMode": "MASK", "alphaCutoff": _ALPHA_CUTOFF}
    primitive["material"] = append_item(file.document, "materials", material)
