"""glTF documents for the reader."""

import base64

import numpy as np

TRIANGLE = np.float32([[0, 0, 0], [1, 0, 0], [0, 1, 0]])
CODES = {"int8": 5120, "uint8": 5121, "int16": 5122, "uint16": 5123, "float32": 5126}
VRM_EXTENSIONS = (
    {
        "VRM": {
            "blendShapeMaster": {"blendShapeGroups": [{"name": "A", "binds": [{"mesh": 0, "index": 0, "weight": 50}]}]}
        }
    },
    {"VRMC_vrm": {"expressions": {"preset": {"aa": {"morphTargetBinds": [{"node": 0, "index": 0, "weight": 0.5}]}}}}},
)


class Scene(dict):
    """A glTF document, built without the writer under test."""

    def __init__(self):
        super().__init__(asset={"version": "2.0"}, nodes=[], meshes=[], accessors=[], bufferViews=[], buffers=[])

    def add(self, kind, item):
        self[kind].append(item)
        return len(self[kind]) - 1

    def view(self, values, **more):
        uri = "data:application/octet-stream;base64," + base64.b64encode(values.tobytes()).decode()
        buffer = self.add("buffers", {"uri": uri, "byteLength": values.nbytes})
        return self.add("bufferViews", {"buffer": buffer, "byteLength": values.nbytes, **more})

    def accessor(self, values, kind="VEC3", **more):
        layout = {"componentType": CODES[values.dtype.name], "count": len(values), "type": kind}
        return self.add("accessors", {"bufferView": self.view(values), **layout, **more})

    def mesh(self, vertices=TRIANGLE, targets=None, **node):
        """Adds a node with a mesh, and returns its primitive."""
        primitive = {"attributes": {"POSITION": self.accessor(vertices)}}
        primitive["targets"] = [{"POSITION": self.accessor(delta)} for delta in (targets or {}).values()]
        mesh = self.add("meshes", {"primitives": [primitive], "extras": {"targetNames": list(targets or {})}})
        self.add("nodes", {"mesh": mesh, **node})
        return primitive


def every_feature():
    """A skinned strip with a sparse, quantised target, under a parent."""
    scene = Scene()
    primitive = scene.mesh(targets={"jawOpen": np.ones((3, 3), "i1")}, skin=0, rotation=[0, 0, 0, 1])
    scene["accessors"][-1] |= {
        "normalized": True,
        "sparse": {
            "count": 1,
            "indices": {"bufferView": scene.view(np.uint8([1])), "componentType": 5121},
            "values": {"bufferView": scene.view(np.int8([1, 2, 3]))},
        },
    }
    primitive |= {"mode": 5, "indices": scene.accessor(np.uint8([0, 1, 2]), "SCALAR")}
    primitive["attributes"] |= {
        name: scene.accessor(np.ones((3, 4), "u1"), "VEC4") for name in ("JOINTS_0", "WEIGHTS_0")
    }
    parent = scene.add("nodes", {"children": [0], "scale": [1, 2, 1], "translation": [0, 0, 1]})
    binds = scene.accessor(np.float32([np.eye(4)] * 2).reshape(2, 16), "MAT4")
    return scene | {"skins": [{"joints": [0, parent], "inverseBindMatrices": binds}], "scenes": [{"nodes": [parent]}]}
