"""The built-in head's colours, as its GLB has them."""

import io

import numpy as np
from PIL import Image

from fleshkeys import Rig, load_rig, save_rig
from fleshkeys.data.builtin import builtin_parts
from fleshkeys.io.gltf_file import GltfFile


def test_the_glb_has_eyes_lips_teeth_and_lashes_on_the_same_vertices(head, tmp_path):
    save_rig(tmp_path / "head.glb", head)
    np.testing.assert_array_equal(load_rig(tmp_path / "head.glb").triangles, head.triangles)
    file = GltfFile.read(tmp_path / "head.glb")
    (primitive,) = file.item("meshes", 0)["primitives"]
    material = file.item("materials", primitive["material"])
    texture = file.item("textures", material["pbrMetallicRoughness"]["baseColorTexture"]["index"])
    pixels = np.array(Image.open(io.BytesIO(file.view(file.item("images", texture["source"])["bufferView"])))) / 255
    uvs = file.array(primitive["attributes"]["TEXCOORD_0"], "VEC2")
    tints = file.array(primitive["attributes"]["COLOR_0"], "VEC3")
    parts = builtin_parts()
    skin = uvs[head.triangles[np.isin(head.triangles[:, 0], parts["skin"])]].astype(float)
    assert np.linalg.det(skin[:, 1:] - skin[:, :1]).all()  # a face with no area in the texture is drawn speckled

    def texels(points):
        column, row = (points * len(pixels)).astype(int).T
        return pixels[row, column]

    def on_faces(part):
        return texels(uvs[head.triangles[np.isin(head.triangles[:, 0], parts[part])]].mean(axis=1))

    assert texels(uvs[parts["eyes"]].mean(axis=0))[:3].max() < 0.1  # the pupil
    assert np.median(on_faces("eyes")[:, :3]) > 0.7
    assert on_faces("upper_teeth")[:, :3].min(axis=1).max() > 0.8
    assert material["alphaMode"] == "MASK"
    assert 0.1 < on_faces("lashes")[:, 3].mean() < 0.7
    assert on_faces("skin")[:, 3].min() == 1
    lip = np.linalg.norm(head.vertices - (0, -0.143, -0.033), axis=1).argmin()
    assert tints[lip, 0] > 1.5 * tints[lip, 1]
    assert 0 <= tints.min() < tints.max() <= 1


def test_another_head_stays_bare(head, tmp_path):
    save_rig(tmp_path / "head.glb", Rig(head.vertices, head.triangles[::-1]))
    assert "materials" not in GltfFile.read(tmp_path / "head.glb").document
