"""Just enough protobuf to write requests and frames by their field numbers, and a QUIC client that is not berth's."""

import asyncio
import ssl

from aioquic.asyncio import connect
from aioquic.quic.configuration import QuicConfiguration

from .waiting import PATIENCE


def varint(number):
    return bytes([number]) if number < 128 else bytes([number & 127 | 128]) + varint(number >> 7)


def field(number, value):
    if isinstance(value, int):
        return varint(number << 3) + varint(value)
    return varint(number << 3 | 2) + varint(len(value)) + value


def fields(message):
    """By number. A fixed64 is read as a number too."""
    found, rest = {}, iter(message)

    def take(count):
        return bytes(next(rest) for _ in range(count))

    def take_varint():
        byte = next(rest)
        return byte if byte < 128 else byte & 127 | take_varint() << 7

    for key in rest:
        if key & 7 == 0:
            found[key >> 3] = take_varint()
        else:
            found[key >> 3] = take(take_varint()) if key & 7 == 2 else int.from_bytes(take(8), "little")
    return found


def opening(token, request):
    """A client stream's `Hello` and `Request`."""
    messages = (field(1, 1) + field(2, (token or "").encode()), request)
    return b"".join(len(message).to_bytes(4) + message for message in messages)


def first_answer(address, sent):
    """Sends bytes on a stream of a new connection; returns the first frame that comes back."""

    async def exchange():
        host, port = address.split(":")
        settings = QuicConfiguration(alpn_protocols=["berth"], verify_mode=ssl.CERT_NONE)
        async with connect(host, int(port), configuration=settings) as connection:
            reader, writer = await connection.create_stream()
            writer.write(sent)
            answer = await reader.readexactly(int.from_bytes(await reader.readexactly(4)))
            writer.close()
            return answer

    return asyncio.run(asyncio.wait_for(exchange(), PATIENCE))
