// Plays the driven correctives of a GLB that FleshKeys wrote. It imports nothing, and follows docs/formats.md.
//
//   const gltf = await new GLTFLoader().loadAsync("face.glb");
//   const updateCorrectives = bindDrivers(readDriverTable(gltf), gltf.scene);
//   // In every frame, after the mixer or the tracker has set the weights:
//   updateCorrectives();

const VERSION = 1;

/** Return the table of a glTF, given its JSON document or what three.js's GLTFLoader made of it. */
export function readDriverTable(gltf) {
  const table = gltf.asset?.extras?.fleshkeys?.driverTable;
  if (!table) {
    throw new Error("The file holds no drivers. Load one that `fleshkeys correctives` wrote.");
  }
  if (table.version > VERSION) {
    throw new Error("The drivers were made by a newer FleshKeys. Update fleshkeys-drivers.mjs.");
  }
  return table;
}

/** Return the weight of one driver's shape. `weightOf(name)` gives the weight of any other shape. */
export function evaluateDriver(driver, weightOf) {
  let value = 1;
  for (const { bias, slopes } of driver.ramps) {
    let sum = bias;
    for (const name in slopes) {
      sum += slopes[name] * weightOf(name);
    }
    value *= Math.min(Math.max(sum, 0), 1);
  }
  return value;
}

/** Return a function that sets the correctives of one character: the three.js object `root` and all under it. */
export function bindDrivers(table, root) {
  const targets = findMorphTargets(root);
  const weightOf = (name) => {
    const target = targets.get(name)?.[0];
    return target ? target.mesh.morphTargetInfluences[target.index] : 0;
  };
  return () => {
    for (const driver of table.drivers) {
      const value = evaluateDriver(driver, weightOf);
      for (const { mesh, index } of targets.get(driver.shape) ?? []) {
        mesh.morphTargetInfluences[index] = value;
      }
    }
  };
}

/** Return the morph targets of each name. That of the mesh with the most targets comes first. */
function findMorphTargets(root) {
  const meshes = [];
  root.traverse((object) => {
    if (object.morphTargetDictionary) {
      meshes.push(object);
    }
  });
  meshes.sort((a, b) => b.morphTargetInfluences.length - a.morphTargetInfluences.length);
  const targets = new Map();
  for (const mesh of meshes) {
    for (const [name, index] of Object.entries(mesh.morphTargetDictionary)) {
      targets.set(name, [...(targets.get(name) ?? []), { mesh, index }]);
    }
  }
  return targets;
}
