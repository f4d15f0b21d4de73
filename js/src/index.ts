export { Client, type ClientOptions, type SubmitOptions } from "./client.js";
export {
  DroppedError,
  InputError,
  PoplarError,
  ProtocolError,
  RefusedError,
  TooLongError,
  UnavailableError,
} from "./errors.js";
export { Reporter, type ReporterOptions } from "./reporter/reporter.js";
export type { Details } from "./votes.js";
