"""The worker's life: it says "ready", answers one request at a time, and ends when its input closes.

"ready" describes the devices. It comes again before a reply if they have changed, as they do with a self-test.
"""

import logging
import os
import queue
import threading
import traceback
from io import FileIO
from logging.handlers import BufferingHandler

from fleshkeys.protocol.errors import FleshKeysError
from fleshkeys.protocol.messages import Message, read_message, write_message
from fleshkeys.worker.channel import Channel


def main(input_descriptor: int, output_descriptor: int) -> None:
    """Serve requests for as long as the parent lives. `protocol.messages.worker_command` starts this."""
    output = FileIO(output_descriptor, "wb")
    inbox: queue.SimpleQueue[Message] = queue.SimpleQueue()
    threading.Thread(target=_listen, args=(FileIO(input_descriptor, "rb"), inbox), daemon=True).start()

    from fleshkeys.runtime.devices import describe_devices  # slow to import, and the parent may leave meanwhile
    from fleshkeys.worker.dispatch import Dispatcher

    def send(message: Message) -> None:
        write_message(output, message)

    dispatcher = Dispatcher(Channel(send, inbox.get))
    notices = BufferingHandler(100)
    logging.getLogger("fleshkeys.devices").addHandler(notices)
    devices = describe_devices()
    send(Message("ready", devices))
    while True:
        request = inbox.get()
        try:
            reply = dispatcher.answer(request)
        except Exception as error:
            reply = Message("error", {"text": _explain(error)})
        if notices.buffer:
            reply.fields["notices"] = [record.getMessage() for record in notices.buffer]
            notices.flush()
        is_in_haste = request.kind == "preview"  # which chooses no device
        if not is_in_haste and (described := describe_devices()) != devices:
            devices = described
            send(Message("ready", devices))
        send(reply)


def _listen(stream: FileIO, inbox: "queue.SimpleQueue[Message]") -> None:
    """Read on a thread of its own, so that the parent's end is noticed in the middle of a long job too."""
    try:
        while True:
            inbox.put(read_message(stream))
    except (EOFError, OSError):
        os._exit(0)
    except Exception as error:
        os.write(2, f"{_explain(error)}\n".encode())
        os._exit(1)


def _explain(error: Exception) -> str:
    if isinstance(error, FleshKeysError):
        return str(error)
    if isinstance(error, MemoryError):
        return "The simulation ran out of memory. Raise Cell Size, or use a lighter mesh."
    traceback.print_exception(error)
    return f"The simulation failed with {type(error).__name__}: {error}. This is a fault in FleshKeys: report it."
