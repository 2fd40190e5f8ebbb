"""Does what node-client/client.js does, with py-eureka-client.

It also calls `orders` at each path that follows its arguments.
"""

import asyncio
import json
import sys
from contextlib import suppress

from py_eureka_client.eureka_client import EurekaClient

url, port = sys.argv[1], int(sys.argv[2])


def say(**event):
    print(json.dumps(event, separators=(",", ":")), flush=True)


async def main():
    # Two clients, because a stopped one's heartbeat thread would register it again.
    member = EurekaClient(
        eureka_server=url,
        should_discover=False,
        app_name="client",
        instance_host="127.0.0.1",
        instance_ip="127.0.0.1",
        instance_port=port,
        data_center_name="MyOwn",
        renewal_interval_in_secs=600,
        duration_in_secs=1800,
        on_error=lambda kind, error: sys.exit(f"{kind}: {error}"),
    )
    watcher = EurekaClient(eureka_server=url, should_register=False, renewal_interval_in_secs=1)
    await member.start()
    await watcher.start()
    await member.send_heartbeat()
    say(heartbeat=True)

    closed = asyncio.create_task(asyncio.to_thread(sys.stdin.read))
    while not closed.done():
        instances = watcher.applications.get_application("ORDERS").up_instances
        say(orders=[instance.port.port for instance in instances])
        for path in sys.argv[3:] if instances else []:
            with suppress(OSError):
                say(answer=await watcher.do_service("ORDERS", path))
        await asyncio.sleep(0.2)
    await member.stop()


asyncio.run(main())
