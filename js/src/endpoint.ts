// Requests to one aggregator, repeated while it is away. Times are in seconds.

import { type Bytes, random, readUint, toHex, uint } from "./bytes.js";
import { InputError, ProtocolError, RefusedError, UnavailableError } from "./errors.js";
import type { Server } from "./task.js";
import { type Answer, exchange, idleTimer } from "./transport.js";

/** The time that an attempt is allowed: when it is the only one, at least, and at most. */
const [ONLY_ATTEMPT, SHORTEST, LONGEST] = [5, 0.5, 60];
const [FIRST_DELAY, LONGEST_DELAY] = [0.1, 5];
/** fetch cannot tell how an upload is getting on, so a large one gets time by its size. */
export const SMALL_BODY = 64 << 10;
const SLOWEST = 4096; // bytes a second, below which the leader gives up too
const ANSWER_LIMIT = 2 + 0xffff; // the longest list of keys

/** TLS ends at a proxy, which can damage a body. A body with this header must match it. */
const CHECKSUM_HEADER = "Poplar-CRC32";
const TOKEN = /^[\w.~+/-]+=*$/; // RFC 6750, section 2.1
/** The codes with which Node refuses a certificate. A browser keeps its reasons to itself. */
const UNTRUSTED = /CERT|UNABLE_TO_VERIFY/;

export interface Patience {
  /** How long to go on trying. With 0 there is one attempt. */
  timeout: number;
  signal?: AbortSignal | undefined;
  /** Whether Node may end while the request is under way. */
  background?: boolean;
}

export interface Call<T> {
  path: string;
  upload?: { type: string; body: Bytes };
  /** If it throws a ProtocolError, the answer counts as damaged. */
  parse(body: Bytes): T;
}

export class Endpoint {
  readonly name: string;
  /** How far, at least, the server's clock was ahead of ours in its last answer. It may lie. */
  skew: number | undefined;
  readonly #server: Server;
  readonly #headers: Record<string, string> = {};

  constructor(server: Server, token?: string) {
    this.name = `the ${server.role} at ${server.url}`;
    this.#server = server;
    if (token === undefined) return;
    if (typeof token !== "string" || !TOKEN.test(token.trim())) {
      throw new InputError("the token is not a valid bearer token");
    }
    this.#headers.Authorization = `Bearer ${token.trim()}`;
  }

  /** A refusal throws at once. Other failures send the same bytes again, with back-off. */
  async request<T>(call: Call<T>, { timeout, signal, background }: Patience): Promise<T> {
    const deadline = performance.now() / 1000 + timeout;
    const left = () => deadline - performance.now() / 1000;
    for (let delay = FIRST_DELAY; ; delay = Math.min(2 * delay, LONGEST_DELAY)) {
      const allowed = timeout ? Math.min(Math.max(left(), SHORTEST), LONGEST) : ONLY_ATTEMPT;
      try {
        return await this.attempt(call, allowed, signal, background);
      } catch (error) {
        if (!(error instanceof UnavailableError) || left() <= error.retryAfter) throw error;
        await sleep(Math.min(error.retryAfter + jitter(delay), left()), signal);
      }
    }
  }

  /** One attempt, of at most so many seconds. */
  async attempt<T>(
    call: Call<T>,
    seconds: number,
    signal?: AbortSignal,
    background = false,
  ): Promise<T> {
    const sent = Date.now() / 1000;
    const answer = await this.#exchange(call, seconds, signal, background);
    // A cache on the way keeps the first Date, and tells its answer's age.
    const date = Date.parse(answer.header("Date") ?? "") / 1000 + wholeNumber(answer.header("Age"));
    // The date is rounded down, and was read at some time between the request and now.
    if (date) this.skew = Math.max(date - Date.now() / 1000, Math.min(0, date + 1 - sent));
    const claimed = answer.header(CHECKSUM_HEADER);
    if (answer.body.length > ANSWER_LIMIT && isSuccess(answer.status)) {
      throw new UnavailableError(`${this.name} sent an answer that is too long`);
    }
    if (claimed && claimed !== checksum(answer.body)) {
      throw new UnavailableError(`the answer of ${this.name} was damaged on its way`);
    }
    if (!isSuccess(answer.status)) throw this.#refusal(answer);
    try {
      return call.parse(answer.body);
    } catch (error) {
      if (!(error instanceof ProtocolError)) throw error;
      throw new UnavailableError(`${this.name} did not answer as an aggregator: ${error.message}`);
    }
  }

  async #exchange(
    call: Call<unknown>,
    seconds: number,
    signal: AbortSignal | undefined,
    background: boolean,
  ): Promise<Answer> {
    const { path, upload } = call;
    const headers = { ...this.#headers };
    if (upload) {
      headers["Content-Type"] = upload.type;
      headers[CHECKSUM_HEADER] = checksum(upload.body);
    }
    signal?.throwIfAborted();
    const attempt = new AbortController();
    const stop = () => attempt.abort();
    const sending = Math.max(0, (upload?.body.length ?? 0) - SMALL_BODY) / SLOWEST;
    const timer = idleTimer(stop, seconds + sending);
    signal?.addEventListener("abort", stop);
    try {
      return await exchange({
        url: `${this.#server.url}/${path}`,
        ca: this.#server.ca,
        headers,
        body: upload?.body,
        limit: ANSWER_LIMIT,
        signal: attempt.signal,
        background,
      });
    } catch (error) {
      signal?.throwIfAborted();
      if (attempt.signal.aborted) throw new UnavailableError(`${this.name} did not answer in time`);
      throw this.#unreachable(error as Failure);
    } finally {
      clearTimeout(timer);
      signal?.removeEventListener("abort", stop);
    }
  }

  #unreachable(failure: Failure): Error {
    const code = failure.cause?.code ?? failure.code;
    if (typeof code === "string" && UNTRUSTED.test(code)) {
      return new ProtocolError(`the certificate of ${this.name} is not trusted: ${code}`);
    }
    const reason = code ?? "the connection failed, or CORS or a Content-Security-Policy forbids it";
    return new UnavailableError(`cannot reach ${this.name}: ${reason}`);
  }

  #refusal({ status, header, body }: Answer): Error {
    if (status < 400) return new ProtocolError(`${this.name} redirects: a task needs final URLs`);
    const { title, detail = title ?? `HTTP ${status}` } = problemIn(body);
    if (status === 408 || status === 429 || status >= 500) {
      const retryAfter = wholeNumber(header("Retry-After"));
      return new UnavailableError(`${this.name} is unavailable: ${detail}`, retryAfter);
    }
    const remedy = status === 413 ? "; any proxy on the way must allow 64 KiB, and one report" : "";
    return new RefusedError(`${this.name} refused: ${detail}${remedy}`, status);
  }
}

/** What fetch and Node throw. */
interface Failure {
  code?: unknown;
  cause?: { code?: unknown };
}

function isSuccess(status: number): boolean {
  return status >= 200 && status < 300;
}

function wholeNumber(header = ""): number {
  return /^\d{1,9}$/.test(header) ? Number(header) : 0;
}

/** The texts of a problem document (RFC 9457), each made safe for one line of a log. */
function problemIn(body: Bytes): Record<string, string | undefined> {
  try {
    const members = Object.entries(JSON.parse(new TextDecoder().decode(body)));
    return Object.fromEntries(
      members.flatMap(([name, value]) =>
        typeof value === "string" ? [[name, value.slice(0, 500).replace(/\p{C}/gu, " ")]] : [],
      ),
    );
  } catch {
    return {}; // A proxy's error page is a refusal too.
  }
}

/** What each byte does to the CRC. */
const CRC_STEPS = Int32Array.from({ length: 256 }, (_, byte) => {
  let crc = byte;
  for (let bit = 0; bit < 8; bit++) crc = (crc >>> 1) ^ (-(crc & 1) & 0xedb88320);
  return crc;
});

/** CRC-32, as zlib has it, in hex. */
export function checksum(body: Bytes): string {
  let crc = ~0;
  for (let at = 0; at < body.length; at++) {
    crc = (crc >>> 8) ^ (CRC_STEPS[(crc ^ (body[at] as number)) & 0xff] as number);
  }
  return toHex(uint(~crc >>> 0, 4));
}

/** From half of a delay to all of it, so that clients do not all return at once. */
export function jitter(delay: number): number {
  return (delay / 2) * (1 + readUint(random(2)) / 0xffff);
}

/** Ends early if the signal is aborted. */
function sleep(seconds: number, signal?: AbortSignal): Promise<void> {
  return new Promise((resolve) => {
    const wake = () => {
      clearTimeout(timer);
      signal?.removeEventListener("abort", wake);
      resolve();
    };
    const timer = setTimeout(wake, Math.min(1000 * seconds, 2 ** 31 - 1));
    signal?.addEventListener("abort", wake);
  });
}
