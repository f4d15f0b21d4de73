// One scripted server on loopback that stands for both aggregators of task.toml.

import { generateKeyPairSync } from "node:crypto";
import { once } from "node:events";
import { readFileSync } from "node:fs";
import { createServer } from "node:http";
import { buffer } from "node:stream/consumers";

export const TASK = readFileSync(new URL("task.toml", import.meta.url), "utf8");

/** An HpkeConfigList with one new key. */
export function keyList(id) {
  const { x } = generateKeyPairSync("x25519").publicKey.export({ format: "jwk" });
  const head = [0, 41, id, 0, 0x20, 0, 1, 0, 1, 0, 32];
  return Buffer.concat([Buffer.from(head), Buffer.from(x, "base64url")]);
}

export function answer(status, body = "", headers = {}) {
  return (response) => response.writeHead(status, headers).end(body);
}

/** Refuses the first report of an upload, with the ReportError of this number. */
export function refuse(code) {
  return (response, body) => response.end(Buffer.from([...body.subarray(0, 16), code]));
}

/**
 * For each of `leader`, `helper` (their keys) and `upload`, the script has the first answers. After
 * those, all goes well. Returns the requests that each has had.
 */
export async function serve(test, script = {}) {
  const seen = { leader: [], helper: [], upload: [] };
  const usual = { leader: keyList(1), helper: keyList(2), upload: "" };
  const server = createServer(async (request, response) => {
    const route = request.method === "POST" ? "upload" : request.url.split(/[/.]/)[1];
    const body = await buffer(request);
    seen[route].push({ url: request.url, headers: request.headers, body, at: performance.now() });
    (script[route]?.shift() ?? answer(200, usual[route]))(response, body);
  });
  await once(server.listen(0, "127.0.0.1"), "listening");
  test.after(() => server.close().closeAllConnections());
  const { fetch } = globalThis;
  const here = `http://127.0.0.1:${server.address().port}/`;
  test.mock.method(globalThis, "fetch", (url, init) => fetch(url.replace("https://", here), init));
  return seen;
}
