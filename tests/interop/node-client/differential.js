// Node's server and its fetch, for the differential test. Its clients.py has their formats.

import { Buffer } from "node:buffer";
import { createServer } from "node:http";
import { argv, env, stdin, stdout } from "node:process";
import { createInterface } from "node:readline";
import { Readable } from "node:stream";
import { buffer } from "node:stream/consumers";
import { EnvHttpProxyAgent } from "undici";

const decode = (word) => Buffer.from(word, "base64");
const encode = (bytes) => Buffer.from(bytes, "latin1").toString("base64");

async function echo(request, response) {
  const pairs = request.rawHeaders.map((word, at) => (at % 2 ? `${word}\n` : `${word}: `));
  const head = `${request.method} ${request.url}\n${pairs.join("")}\n`;
  const seen = Buffer.concat([Buffer.from(head, "latin1"), await buffer(request)]);
  const [status, count, framing] = request.headers["x-reply"].split(" ");
  for (let n = 0; n < count; n++) response.appendHeader(n < 2 ? "Set-Cookie" : `X-R${n}`, `r=${n}`);
  if (framing === "length") response.setHeader("Content-Length", seen.length);
  response.writeHead(Number(status)).end(seen);
}

// With HTTP_PROXY, undici sends plain HTTP through a CONNECT.
const dispatcher = env.HTTP_PROXY ? new EnvHttpProxyAgent() : undefined;

async function call([method, url, head, content, framing]) {
  const headers = decode(head).toString("latin1").split("\n");
  const whole = content ? decode(content) : undefined;
  const response = await globalThis.fetch(decode(url).toString(), {
    method,
    headers: headers.map((header) => header.split(/: (.*)/s, 2)),
    body: framing === "chunked" ? Readable.from([whole]) : whole,
    duplex: "half",
    dispatcher,
  });
  const listed = [...response.headers].map(([name, value]) => `${name}: ${value}\n`);
  return `${response.status} ${encode(listed.join(""))} ${encode(await response.arrayBuffer())}`;
}

if (argv[2]) {
  const server = createServer(echo).listen(0, "127.0.0.1", () =>
    stdout.write(`serving on 127.0.0.1:${server.address().port}\n`),
  );
} else {
  for await (const line of createInterface(stdin)) {
    stdout.write(`${await call(line.split(" ")).catch(() => "failed")}\n`);
  }
  await dispatcher?.close();
}
