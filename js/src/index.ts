export { Client, type ClientOptions, type SubmitOptions } from "./client.js";
export {
  InputError,
  PoplarError,
  ProtocolError,
  RefusedError,
  TooLongError,
  UnavailableError,
} from "./errors.js";
export type { Details } from "./votes.js";
