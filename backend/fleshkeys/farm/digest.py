"""Know a request that was answered before."""

import hashlib

from fleshkeys.portable.messages import Message, encode


def digest(request: Message) -> bytes:
    content = hashlib.sha256()
    for piece in encode(request):
        content.update(piece)
    return content.digest()
