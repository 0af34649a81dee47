"""Bake Cache: simulates the frame range, and adds the correction on top of the live rig."""

import math
from collections import deque
from collections.abc import Iterator

import bpy

from ..client import bundle
from ..client.worker import Task, worker
from ..properties import read_settings
from ..protocol.messages import Message
from ..scene.animation import scene_fps
from ..scene.bake_record import BakeRecord, frame_digest, read_record, setup_digest, spans_to_simulate, write_record
from ..scene.bake_writer import BakeWriter, open_bake_writer
from ..scene.cache import cache_folder
from ..scene.colliders import ColliderReader, ColliderSurface, split_offsets
from ..scene.head import Head
from ..scene.pad_cache import PadWriter
from ..scene.parameters import MEMORY_SECONDS
from ..scene.pose import read_pose, without_corrections
from ..scene.render_state import rendered_head
from ..scene.requests import frame_request
from ..scene.staleness import record_shot
from ..scene.timeline import preserve_frame_and_pose
from .intersection_report import IntersectionReport
from .job import JobOperator, frame_range
from .penetration_report import penetration_warnings
from .progress import Progress


class FLESHKEYS_OT_bake_cache(JobOperator):
    """Simulate the scene's frame range, and add the correction on top of the rig. Unchanged frames are kept"""

    bl_idname = "fleshkeys.bake_cache"
    bl_label = "Bake Cache"

    def run(self, face: bpy.types.Object) -> Task[str]:
        frames = frame_range(bpy.context.scene)
        self._digests: dict[int, str] = {}
        self._figures: dict[int, dict[str, float]] = {}
        with rendered_head(face) as head, open_bake_writer(head, frames) as writer, PadWriter(face, frames) as pads:
            prepared = yield from self.prepare(head, frames=frames)
            assert self._prepared
            setup = setup_digest(head, self._prepared, bundle.version())
            may_keep_frames = writer.store == "CACHE" and not face.fleshkeys.finger_pads  # pads have no record
            old = read_record(head, setup) if may_keep_frames else None
            colliders = ColliderReader(head, prepared)
            with preserve_frame_and_pose(head, head.channels(), colliders), without_corrections(head):
                spans = (yield from self._changed_spans(head, colliders, frames, old)) if old else [(frames, frames)]
                self.progress = Progress("Frame", sum(len(played) for played, _ in spans))
                for played, kept in spans:
                    yield from self._simulate(head, colliders, played, kept, writer, pads)
            self.progress = Progress("Storing the bake")
            pads.write_files()
            yield from writer.finish(colliders, old.first_frame if old else 0)
            pads.attach()
            figures = [self._figures[frame] for frame in frames]
            write_record(head, BakeRecord(setup, frames[0], [], [self._digests[frame] for frame in frames], figures))
        record_shot(face, frames)

        intersections = IntersectionReport()
        for frame in frames:
            intersections.add(frame, self._figures[frame])
        too_deep_mm = {frame: self._figures[frame]["too_deep_mm"] for frame in frames}
        self.warnings += writer.warnings + pads.warnings + colliders.warnings + penetration_warnings(too_deep_mm)
        self.warnings += intersections.warnings()
        if not bpy.data.filepath and face.fleshkeys.cache_folder.startswith("//") and writer.store != "KEYS":
            folder = cache_folder(face)
            self.warnings.append(f"This file is not saved, so the cache is in {folder}. Save, and bake again.")
        simulated = sum(len(kept) for _, kept in spans)
        unchanged = f", of which {len(frames) - simulated} were unchanged" if simulated < len(frames) else ""
        return f"Baked {len(frames)} frames{unchanged}. {intersections.summary()}"

    def _requests(self, head: Head, colliders: ColliderReader, frames: range) -> Iterator[Message]:
        for frame in frames:
            bpy.context.scene.frame_set(frame)
            pose = read_pose(head)
            request = frame_request("frame", head, pose, **colliders.read(pose))
            self._digests[frame] = frame_digest(head, request)
            yield request

    def _changed_spans(
        self, head: Head, colliders: ColliderReader, frames: range, old: BakeRecord
    ) -> Task[list[tuple[range, range]]]:
        """Read every frame, take over the figures of those that are as they were, and return the spans to simulate."""
        self.progress = Progress("Looking for changes", len(frames))
        settings = read_settings(head.face)
        has_memory = bool(settings.inertia or settings.sticky_lips)
        for frame, request in zip(frames, self._requests(head, colliders, frames), strict=True):
            has_memory |= bool(request.group("collider"))
            if figures := old.figures_if_same(frame, self._digests[frame]):
                self._figures[frame] = figures
            self.progress.done += 1
            yield False
        changed = [frame for frame in frames if frame not in self._figures]
        if has_memory and frames[0] > old.first_frame:  # the frames that led up to it are gone
            changed.append(frames[0])
        touching = [old.first_frame + n for n, figures in enumerate(old.figures) if figures["touch_depth_before_mm"]]
        memory = math.ceil(MEMORY_SECONDS * scene_fps(bpy.context.scene)) if has_memory else 0
        return spans_to_simulate(frames, changed, touching, memory)

    def _simulate(
        self, head: Head, colliders: ColliderReader, played: range, kept: range, writer: BakeWriter, pads: PadWriter
    ) -> Task[None]:
        upcoming = iter(played)
        in_flight: deque[list[ColliderSurface]] = deque()

        def requests() -> Iterator[Message]:
            for request in self._requests(head, colliders, played):
                in_flight.append(colliders.surfaces)
                yield request

        def on_result(result: Message) -> None:
            frame = next(upcoming)
            surfaces = in_flight.popleft()
            if frame in kept:
                vertices = result.arrays["vertices"].copy()
                for surface, offsets in split_offsets(surfaces, result):
                    if surface.pose_rows is None:
                        pads.add(frame, surface, offsets)
                    else:
                        vertices[surface.pose_rows] += offsets
                writer.add(frame, vertices)
                self._figures[frame] = result.fields
            self.progress.done += 1

        yield from worker.call(Message("play"), requests(), on_result)
