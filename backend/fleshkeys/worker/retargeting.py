"""The worker's requests for a retarget: `pair` comes first, and the others work on the heads that it paired."""

from collections.abc import Iterator

import numpy as np

from fleshkeys.anatomy.head import Head
from fleshkeys.data.expression_names import expressions_for
from fleshkeys.data.rig import Rig
from fleshkeys.jobs.retarget import mean_fit_distance_mm
from fleshkeys.parallel.digest import message_digest
from fleshkeys.protocol.errors import FleshKeysError
from fleshkeys.protocol.messages import Message
from fleshkeys.protocol.settings import Settings
from fleshkeys.retarget.artist_input import ArtistInput
from fleshkeys.retarget.builtin_source import retarget_source, with_shape_sets
from fleshkeys.retarget.key_checks import fault_warnings
from fleshkeys.retarget.markers import guess_places, suggest_markers
from fleshkeys.retarget.piece_list import list_pieces, still_vertices
from fleshkeys.retarget.registered_pair import NoTargetFaceError, RegisteredPair, find_source, register_rigs
from fleshkeys.retarget.retargeter import Retargeter
from fleshkeys.retarget.target.hints import TargetHints
from fleshkeys.runtime.devices import CpuFallback, choose_device
from fleshkeys.worker.channel import Channel


class RetargetSession:
    """Keeps the last pairing, so that a retarget after Show Fit does not fit again."""

    def __init__(self, channel: Channel) -> None:
        self._channel = channel
        self._paired: dict[bytes, tuple[Rig, Rig, RegisteredPair | NoTargetFaceError]] = {}

    def pair(self, request: Message) -> Message:
        """The source comes as the target does, or is the built-in head."""
        key = message_digest(request)
        if key not in self._paired:
            self._paired.clear()
            source = rig_from_request(request, "source") if request.group("source") else retarget_source()
            source = with_shape_sets(source, request.fields["sets"])
            target = rig_from_request(request, "target")
            try:
                pairing = register_rigs(source, target, request.arrays["markers"], _hints(request))
                self._paired[key] = source, target, pairing
            except NoTargetFaceError as error:  # Show Fit can still offer markers
                self._paired[key] = source, target, error
        return Message("done", {"names": list(self._paired[key][0].shape_names)})

    def show_fit(self, request: Message) -> Message:
        """Markers, and if the target has a face, the fitted source with each vertex's place on the source itself."""
        _, target, pairing = self._last
        source = pairing.source
        marked = suggest_markers(source)
        in_source = source.features.to_head.inverse()(source.vertices)
        arrays = {f"marker_source/{name}": point for name, point in _marker_origins(source).items()}
        if isinstance(pairing, NoTargetFaceError):
            points = source.vertices[list(marked.values())]
            places, millimetre = guess_places(points, target, request.arrays["to_world"], request.arrays["bounds"])
            fields = {"millimetre": millimetre, "warnings": [str(pairing)], "mean_mm": None}
        else:
            to_target = pairing.target.features.to_head.inverse()
            fitted = to_target(pairing.registration.fitted)
            places = fitted[list(marked.values())]
            skin, triangles = np.unique(source.skin, return_inverse=True)
            arrays |= {"vertices": fitted[skin], "origins": in_source[skin], "triangles": triangles.reshape(-1, 3)}
            fields = {
                "millimetre": to_target.scale,
                "warnings": list(pairing.faults),
                "mean_mm": mean_fit_distance_mm(pairing),
            }
        arrays |= {f"marker/{name}": place for name, place in zip(marked, places, strict=True)}
        return Message("done", fields, arrays)

    def pieces(self, request: Message) -> Message:
        """List the target's pieces. The artist's choices come with this request, and not with the "pair"."""
        rows = list_pieces(self._pairing, _hints(request), request.fields["grouped"])
        listed = [
            {
                "name": row.name,
                "found": row.found.name,
                "chosen": row.chosen and row.chosen.name,
                "count": len(row.pieces),
            }
            for row in rows
        ]
        return Message("done", {"rows": listed}, {f"row/{row.name}": row.vertices for row in rows})

    def shapes(self, request: Message) -> Message:
        """Send a "result" for each `chosen` shape of the source, in order. Then say which are still wrong."""
        retargeter, warnings = self._retargeter(request)
        pairing = self._pairing
        warnings += _outdated_shapes(request, pairing.source_names, retargeter.instance)
        chosen = request.fields["chosen"]
        self._send_results(retargeter.stream(Retargeter.retarget_shapes, chosen))
        found = retargeter.instance.faults
        faults = {pairing.source_names[shape]: found[shape] for shape in chosen if shape in found}
        names = list(dict.fromkeys([*pairing.target_names, *pairing.source_names]))
        fields = {
            "warnings": warnings + fault_warnings(faults),
            "faults": faults,
            "followed": retargeter.instance.own_shapes.names,
            "expressions": expressions_for(names, [pairing.source_names[shape] for shape in chosen]),
        }
        head_space = pairing.target.vertices[pairing.target.welded_indices]
        arrays = {"still": still_vertices(pairing), "head_space": head_space}
        if (rest_delta := retargeter.instance.rest_delta()) is not None:
            arrays["rest_delta"] = rest_delta
        return Message("done", fields, arrays)

    def perform(self, request: Message) -> Message:
        """Send a "result" for each pose of the source, in order."""
        retargeter, warnings = self._retargeter(request)
        poses = (frame.arrays["pose"] for frame in self._channel.pull())
        self._send_results(retargeter.stream(Retargeter.retarget_poses, poses))
        return Message("done", {"warnings": warnings})

    @property
    def _last(self) -> tuple[Rig, Rig, RegisteredPair | NoTargetFaceError]:
        if not self._paired:
            raise FleshKeysError("The worker has no heads to work on. Run the job again.")
        return next(iter(self._paired.values()))

    @property
    def _pairing(self) -> RegisteredPair:
        _, _, pairing = self._last
        if isinstance(pairing, NoTargetFaceError):
            raise pairing
        return pairing

    def _retargeter(self, request: Message) -> tuple[CpuFallback[Retargeter], list[str]]:
        source, target, _ = self._last
        pairing = self._pairing
        fields = request.fields
        if not fields["force"]:
            pairing.require_good_fit(pairing.faults)
        examples = target if fields["examples"] else None
        patches = request.group("patch_weights")
        contour = request.arrays.get("lip_contour")
        artist_input = ArtistInput.validated(
            source.shape_names, target, examples, patches, contour, fields["overwrite"]
        )
        artist_input = artist_input.with_material(
            target, Settings(**fields.get("settings", {})), request.group("paint")
        )
        edits = {name: _moved_rows(offsets) for name, offsets in request.group("lip_edits").items()}
        artist_input = artist_input.with_lip_edits(source.shape_names, target, edits)
        retargeter = CpuFallback(
            lambda device: Retargeter(pairing, artist_input, fields["fast"], device), choose_device(None)
        )
        return retargeter, [*pairing.faults, *retargeter.instance.warnings]

    def _send_results(self, results: Iterator[np.ndarray]) -> None:
        for offsets in results:
            self._channel.send(Message("result", arrays={"offsets": offsets}))


def source_markers(request: Message) -> Message:
    """Reply with the point of each marker on the source, which comes as for a "pair". Nothing is fitted."""
    source = rig_from_request(request, "source") if request.group("source") else retarget_source()
    return Message("done", arrays=_marker_origins(find_source(source)))


def _marker_origins(source: Head) -> dict[str, np.ndarray]:
    """Return each suggested marker's point (3,) in the source rig's space."""
    in_source = source.features.to_head.inverse()(source.vertices)
    return {name: in_source[vertex] for name, vertex in suggest_markers(source).items()}


def _hints(request: Message) -> TargetHints:
    return TargetHints(names=tuple(request.fields.get("hint_names", ())), **request.group("hints"))


def _outdated_shapes(request: Message, names: tuple[str, ...], retargeter: Retargeter) -> list[str]:
    """Warn of each shape that is not made anew, though it is solved together with one whose lips are edited."""
    return [
        f'"{names[shape]}" does not follow the edit of "{names[other.shape]}" yet. Delete it and retarget again.'
        for shape, other in retargeter.dependencies.items()
        if shape not in request.fields["chosen"] and names[other.shape] in request.group("lip_edits")
    ]


def _moved_rows(offsets: np.ndarray) -> dict[int, np.ndarray]:
    return {int(vertex): offsets[vertex] for vertex in np.flatnonzero(offsets.any(axis=1))}


def rig_from_request(request: Message, role: str) -> Rig:
    arrays = request.group(role)
    return Rig(arrays["vertices"], arrays["triangles"], tuple(request.fields[f"{role}_names"]), arrays["shapes"])
