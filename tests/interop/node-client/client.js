// Registers as "client" with eureka-js-client, keeps printing the ports that it knows for
// "orders", and cancels its lease when standard input closes.
import process from "node:process";
import { setInterval } from "node:timers";
import { Eureka } from "eureka-js-client";

const [url, port] = process.argv.slice(2);
const say = (event) => process.stdout.write(`${JSON.stringify(event)}\n`);

const client = new Eureka({
  shouldUseDelta: true,
  instance: {
    app: "client",
    instanceId: `client:${port}`,
    hostName: "127.0.0.1",
    ipAddr: "127.0.0.1",
    port: { $: Number(port), "@enabled": true },
    vipAddress: "client",
    dataCenterInfo: {
      "@class": "com.netflix.appinfo.InstanceInfo$DefaultDataCenterInfo",
      name: "MyOwn",
    },
  },
  eureka: {
    serviceUrls: { default: [`${url}/apps/`] },
    fetchMetadata: false,
    heartbeatInterval: 200,
    registryFetchInterval: 200,
  },
});
client.on("heartbeat", () => say({ heartbeat: true }));
setInterval(() => {
  say({ orders: client.getInstancesByVipAddress("orders").map((instance) => instance.port.$) });
}, 200);
client.start();
process.stdin.resume().on("end", () => client.stop(() => process.exit(0)));
