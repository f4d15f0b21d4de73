// One HTTP request. Redirects are never followed: they would take the token elsewhere.

import { type Bytes, join } from "./bytes.js";

export interface Request {
  url: string;
  /** Who alone may vouch for the server, in PEM. */
  ca: string | undefined;
  headers: Record<string, string>;
  /** With a body the method is POST, and otherwise GET. */
  body: Bytes | undefined;
  /** Reading stops once the answer has more bytes than this. */
  limit: number;
  signal: AbortSignal;
}

export interface Answer {
  /** A browser hides a redirect's status, and then this is 0. */
  status: number;
  header(name: string): string | undefined;
  body: Bytes;
}

export function exchange(request: Request): Promise<Answer> {
  // No import names Node's module, so that bundlers for browsers do not look for it.
  const pinned = request.ca && /^https:/i.test(request.url);
  const https = pinned && globalThis.process?.getBuiltinModule?.("node:https");
  return https ? withOwnCa(https, request) : withFetch(request);
}

async function withFetch({ url, headers, body, limit, signal }: Request): Promise<Answer> {
  const response = await fetch(url, {
    method: body ? "POST" : "GET",
    headers,
    body: body ?? null,
    signal,
    redirect: "manual",
    credentials: "omit",
    referrerPolicy: "no-referrer",
    // Servers let a key be cached for a day, and an old key loses reports.
    cache: "no-store",
  });
  return {
    status: response.status,
    header: (name) => response.headers.get(name) ?? undefined,
    body: await read(piecesOf(response), limit),
  };
}

/** Node's fetch cannot be given a CA. */
function withOwnCa(https: typeof import("node:https"), request: Request): Promise<Answer> {
  const { url, ca, body, limit, signal } = request;
  const headers = { ...request.headers, "Cache-Control": "no-cache" };
  return new Promise((resolve, reject) => {
    const options = { method: body ? "POST" : "GET", headers, ca, signal };
    const sent = https.request(url, options, (response) => {
      const status = response.statusCode ?? 0;
      const header = (name: string) => response.headers[name.toLowerCase()]?.toString();
      read(response, limit).then((data) => resolve({ status, header, body: data }), reject);
    });
    sent.on("error", reject).end(body);
  });
}

/** Safari cannot iterate over a stream. */
async function* piecesOf(response: Response): AsyncIterable<Uint8Array> {
  const reader = response.body?.getReader();
  if (!reader) return;
  try {
    for (let next = await reader.read(); !next.done; next = await reader.read()) yield next.value;
  } finally {
    await reader.cancel();
  }
}

async function read(pieces: AsyncIterable<Uint8Array>, limit: number): Promise<Bytes> {
  const parts = [];
  let size = 0;
  for await (const piece of pieces) {
    parts.push(piece);
    size += piece.length;
    if (size > limit) break;
  }
  return join(...parts);
}
