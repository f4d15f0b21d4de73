// One HTTP request. Redirects are never followed: they would take the token elsewhere.

import { builtins } from "#builtins";
import { type Bytes, join } from "./bytes.js";

/** The seconds for which background work may keep Node running, with a margin under 2. */
export const EXIT_WAIT = 1.9;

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
  /** Whether Node may end while the request is under way. */
  background: boolean;
}

export interface Answer {
  /** A browser hides a redirect's status, and then this is 0. */
  status: number;
  header(name: string): string | undefined;
  body: Bytes;
}

export function exchange(request: Request): Promise<Answer> {
  const secure = /^https:/i.test(request.url);
  const needed = request.background || (secure && request.ca);
  const http = needed && builtins?.[secure ? "https" : "http"];
  return http ? withNode(http as typeof import("node:https"), request) : withFetch(request);
}

/** A timer that does not keep Node running. */
export function idleTimer(action: () => void, seconds: number): ReturnType<typeof setTimeout> {
  const timer = setTimeout(action, 1000 * seconds);
  timer.unref?.();
  return timer;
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

/** Node's fetch cannot be given a CA, and keeps its process running. */
function withNode(http: typeof import("node:https"), request: Request): Promise<Answer> {
  const { url, ca, body, limit, signal } = request;
  const headers = { ...request.headers, "Cache-Control": "no-cache" };
  return new Promise((resolve, reject) => {
    const options = {
      method: body ? "POST" : "GET",
      headers,
      ca,
      signal,
      ...(request.background && { agent: false }),
    };
    const sent = http.request(url, options, (response) => {
      const status = response.statusCode ?? 0;
      const header = (name: string) => response.headers[name.toLowerCase()]?.toString();
      read(response, limit).then((data) => resolve({ status, header, body: data }), reject);
    });
    if (request.background) {
      sent.on("socket", (socket) => {
        socket.unref();
        // Until it is connected, even such a socket keeps Node running.
        idleTimer(() => socket.connecting && socket.destroy(), EXIT_WAIT);
      });
    }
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
