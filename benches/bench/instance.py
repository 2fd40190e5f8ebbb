"""An instance that answers in 5 ms, until SIGUSR1 makes it fail or SIGUSR2 makes it slow."""

import asyncio
import signal
import sys
from contextlib import closing, suppress


async def serve(port: int) -> None:
    # Seconds to wait, the status, and the body.
    behaviour = [(0.005, b"200 OK", b"fast")]

    async def answer(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        with closing(writer), suppress(ConnectionError, asyncio.IncompleteReadError):
            while await reader.readuntil(b"\r\n\r\n"):
                delay, status, body = behaviour[-1]
                await asyncio.sleep(delay)
                writer.write(b"HTTP/1.1 %s\r\nContent-Length: 4\r\n\r\n%s" % (status, body))

    loop = asyncio.get_running_loop()
    loop.add_signal_handler(signal.SIGUSR1, behaviour.append, (0.0, b"500 Error", b"fail"))
    loop.add_signal_handler(signal.SIGUSR2, behaviour.append, (0.2, b"200 OK", b"slow"))
    await (await asyncio.start_server(answer, "127.0.0.1", port)).serve_forever()


if __name__ == "__main__":
    asyncio.run(serve(int(sys.argv[1])))
