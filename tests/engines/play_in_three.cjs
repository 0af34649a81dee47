// node play_in_three.cjs THREE_FOLDER MODULE GLB < rows of weights by name
// Prints, for each mesh, its weights by name: as the module drives each row, and at each key of any animation.
const fs = require("fs");
const path = require("path");
const { pathToFileURL } = require("url");
const vm = require("vm");

const [threeFolder, modulePath, glbPath] = process.argv.slice(2);
globalThis.THREE = require(path.join(threeFolder, "build/three.js"));
const loaderScript = fs.readFileSync(path.join(threeFolder, "examples/js/loaders/GLTFLoader.js"), "utf8");
vm.runInThisContext(loaderScript); // as a page would, since it adds to the global THREE

// Node decodes no images, so every texture is an empty one.
globalThis.window = globalThis;
THREE.TextureLoader.prototype.load = (url, onLoad) => onLoad(new THREE.Texture());

async function main() {
  const { bindDrivers, readDriverTable } = await import(pathToFileURL(modulePath));
  const bytes = new Uint8Array(fs.readFileSync(glbPath)).buffer;
  const gltf = await new Promise((resolve, reject) => new THREE.GLTFLoader().parse(bytes, "", resolve, reject));
  const meshes = [];
  gltf.scene.traverse((object) => object.morphTargetDictionary && meshes.push(object));
  const targetsOf = (mesh) => Object.entries(mesh.morphTargetDictionary);
  const shown = () =>
    meshes.map((mesh) => Object.fromEntries(targetsOf(mesh).map(([name, i]) => [name, mesh.morphTargetInfluences[i]])));

  const update = bindDrivers(readDriverTable(gltf), gltf.scene);
  const driven = JSON.parse(fs.readFileSync(0, "utf8")).map((row) => {
    const weights = new Map(Object.entries(row));
    for (const mesh of meshes) {
      targetsOf(mesh).forEach(([name, i]) => (mesh.morphTargetInfluences[i] = weights.get(name) ?? 0));
    }
    update();
    return shown();
  });

  const animated = gltf.animations.flatMap((clip) => {
    const mixer = new THREE.AnimationMixer(gltf.scene);
    return Array.from(clip.tracks[0].times, (time) => {
      const action = mixer.clipAction(clip).reset().setLoop(THREE.LoopOnce).play();
      action.clampWhenFinished = true;
      mixer.update(time);
      return shown();
    });
  });
  console.log(JSON.stringify({ driven, animated }));
}

main();
