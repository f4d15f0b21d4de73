// No message holds a string that was to be reported, a share or a token.

/** The base of every error that this package throws. */
export class PoplarError extends Error {
  override name = "PoplarError";
}

/** An argument or the task cannot be used. */
export class InputError extends PoplarError {
  override name = "InputError";
}

/** A string takes more bytes than the task allows. */
export class TooLongError extends InputError {
  override name = "TooLongError";
}

/** A server broke the protocol, or cannot be trusted. Trying again will not help. */
export class ProtocolError extends PoplarError {
  override name = "ProtocolError";
}

/** A server refused a request or a report. */
export class RefusedError extends ProtocolError {
  override name = "RefusedError";
  /** The HTTP status. It is 200 if the leader read the upload, and refused a report in it. */
  readonly status: number;
  /** DAP's name for a report's error, such as `task_expired`. Null if the request was refused. */
  readonly reason: string | null;

  constructor(message: string, status: number, reason: string | null = null) {
    super(message);
    this.status = status;
    this.reason = reason;
  }
}

/** A server gave no final answer. It may or may not have acted on the request. */
export class UnavailableError extends PoplarError {
  override name = "UnavailableError";
  /** The seconds that the server asked us to wait, or 0. */
  readonly retryAfter: number;

  constructor(message: string, retryAfter = 0) {
    super(message);
    this.retryAfter = retryAfter;
  }
}

/** A Reporter gave up a value. It goes to `onError`, and is never thrown. */
export class DroppedError extends PoplarError {
  override name = "DroppedError";
}
