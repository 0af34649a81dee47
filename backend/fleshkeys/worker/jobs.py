"""The "job" request, which runs a job of the registry. `protocol.job_requests` makes it."""

from dataclasses import fields

from fleshkeys.data.rig import Rig
from fleshkeys.jobs import find_job
from fleshkeys.jobs.common.face_options import FaceOptions
from fleshkeys.jobs.common.progress import no_progress
from fleshkeys.jobs.common.scene import Scene
from fleshkeys.parallel.face_setup import FaceSetup
from fleshkeys.protocol.messages import Message
from fleshkeys.worker.channel import Channel


def run_job(request: Message, channel: Channel) -> Message:
    """An option that is a mesh comes as the arrays `NAME/vertices` and `NAME/triangles`."""
    job = find_job(request.fields["job"])
    values = dict(request.fields["options"])
    if issubclass(job.options, FaceOptions):
        setup = FaceSetup.from_message(request)
        values |= vars(setup) | {"rig": values.get("rig", setup.rig)}  # A batch may name the rig's file.
        del values["cache"]  # which is no option of a job
    for option in fields(job.options):
        mesh = request.group(option.name)
        if "triangles" in mesh:
            values[option.name] = Rig(mesh["vertices"], mesh["triangles"])
        elif option.name == "scene":
            values["scene"] = Scene(request, channel.pull, channel.send)
    report = job(job.options(**values), no_progress if request.fields["quiet"] else channel.progress)
    return Message("done", report.to_dict())
