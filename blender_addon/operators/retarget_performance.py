"""Retarget Performance: what the selected face does over the frame range, as a cache on the active head."""

from collections.abc import Iterator

import bpy

from ..backend import Steps, worker
from ..portable.errors import FleshKeysError
from ..portable.messages import Message
from ..scene.cache import cache_folder, play_cache, recording
from ..scene.keys import check_keyable
from ..scene.ledger import artists_keys
from ..scene.pair import Pair, selected_sources
from ..scene.pose import TrialKey, read_pose, uncorrected
from ..scene.recorded import keeping_time
from ..scene.stack import our_cache
from .job import frame_range
from .pair_job import PairJob
from .progress import Progress

_NO_SOURCE = "There is no performance to retarget. Select the animated face, and then the target"


class FLESHKEYS_OT_retarget_performance(PairJob):
    """Play the selected face's animation or cache on the active head, through a Mesh Cache modifier"""

    bl_idname = "fleshkeys.retarget_performance"
    bl_label = "Retarget Performance"

    @classmethod
    def obstacle(cls, context: bpy.types.Context) -> str:
        return super().obstacle(context) or ("" if selected_sources(context.active_object) else _NO_SOURCE)

    def run(self, face: bpy.types.Object) -> Steps[str]:
        scene, pair, folder = bpy.context.scene, Pair(face), cache_folder(face)
        source, target, frames = pair.source, pair.target, frame_range(scene)
        if not source:
            raise FleshKeysError(f"{_NO_SOURCE}.")
        for part in target.parts:
            check_keyable(part.object)
        directed = pair.directed("perform")
        caches = [cache for part in source.parts if (cache := our_cache(part.object)) and cache.show_viewport]

        def poses() -> Iterator[Message]:
            for frame in frames:
                scene.frame_set(frame)
                yield Message("frame", arrays={"pose": read_pose(source)})

        def on_result(result: Message) -> None:
            """The cache replaces the target's deformers, so the offsets go through them first."""
            scene.frame_set(frames[record.frames])
            record.expect(read_pose(target))
            record.add(trial.pose_with(result.arrays["offsets"]))
            self.progress.done += 1

        with recording(target, folder) as record:
            yield from self.fit(pair)
            self.progress = Progress("Frame", len(frames))
            with (
                keeping_time(source, source.channels()),
                keeping_time(target, target.channels()),
                uncorrected(source),
                uncorrected(target) as overrides,
            ):
                for cache in caches:
                    overrides.set(cache, "show_viewport", True)
                for key in (key for part in target.parts for key in artists_keys(part.object)):
                    overrides.set(key, "mute", True)
                trial = TrialKey(target, overrides)
                reply = yield from worker.ask(directed, poses(), on_result)
            paths = [record.write(part, frames[0]) for part in target.parts]
        for part, path in zip(target.parts, paths, strict=True):
            play_cache(part.object, path, frames[0])
        self.warnings += source.warnings + target.warnings + reply.fields["warnings"]
        return f"Retargeted {len(frames)} frames from {pair.source_name} to a cache in {folder}."
