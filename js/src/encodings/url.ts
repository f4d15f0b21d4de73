// URLs, without their credentials, query and fragment. docs/searches.md has the rules.

import { type Bytes, utf8 } from "../bytes.js";
import { InputError } from "../errors.js";
import { toAscii } from "./domain.js";
import { paddedEncoding } from "./encoding.js";
import { ip } from "./ip.js";

// Each is written as one byte, from 02 up.
const SCHEMES = ["https://", "http://", "wss://", "ws://", "ftp://"];

const PARTS =
  /^(?:([a-zA-Z][a-zA-Z0-9+.-]*):\/+|\/\/+)?(?:[^/?#]*@)?(\[[0-9a-fA-F:.]*\]|[^/?#:]*)([^/?#]*)([^?#]*)/;
const ADDRESS = /^(\[[0-9a-fA-F:.]*\]|(.*\.)?([0-9]+|0x[0-9a-f]*)\.?)$/;
// An escape, or a character that does not stand for itself in a path.
const ESCAPED = /%([0-9a-fA-F]{2})|[^\w.~!$&'()+,/:;=@-]/gu;

function canonical(value: string): string {
  const [whole, name, host = "", port = "", path = ""] = PARTS.exec(cleaned(value)) ?? [];
  const scheme = name ? `${name.toLowerCase()}://` : "";
  if (scheme && !SCHEMES.includes(scheme)) {
    throw new InputError("a URL's scheme must be https, http, wss, ws or ftp");
  }
  const onlyPath = path !== "" && path === whole;
  if (!host && !onlyPath) throw new InputError("a URL needs a host, or a path that starts with /");
  if (/\p{Surrogate}/u.test(path)) {
    throw new InputError("the URL has a lone surrogate, which UTF-8 cannot hold");
  }
  if (!/^(:[0-9]{0,5})?$/.test(port) || Number(port.slice(1)) > 0xffff) {
    throw new InputError("the URL's port is not a number from 0 to 65535");
  }
  const resolved = withoutDots(path.replace(ESCAPED, respelt));
  if (onlyPath) return resolved.replace(/^\/+/, "/"); // Two slashes would start a host.
  const origin = new URL(`${scheme || "https://"}a${port}`);
  return scheme + hostOf(host) + (origin.port && `:${origin.port}`) + resolved;
}

/** Resolves the segments . and .., which Node 20's URL leaves in a path such as /a/.b/../c. */
function withoutDots(path: string): string {
  const kept: string[] = [];
  for (const segment of path
    .replace(/\/\.\.?$/, "$&/")
    .split("/")
    .slice(1)) {
    if (segment === "..") kept.pop();
    else if (segment !== ".") kept.push(segment);
  }
  return `/${kept.join("/")}`;
}

/** As the standard does, drops spaces and controls at the ends, and line breaks and tabs anywhere. */
function cleaned(value: string): string {
  const trimmed = /[!-\uffff](.*[!-\uffff])?/s.exec(value)?.[0] ?? "";
  return trimmed.replace(/[\t\n\r]/g, "").replaceAll("\\", "/");
}

function hostOf(text: string): string {
  try {
    // Chromium alone would take a leading zero in [::1.2.3.04].
    const version6 = /^\[([0-9a-fA-F:.]+)\]$/.exec(text)?.[1];
    const host = version6 ? `[${ip.canonical(version6)}]` : toAscii(text);
    return ADDRESS.test(host) ? new URL(`https://${host}`).hostname : host;
  } catch {
    throw new InputError("the URL's host is neither a domain nor an address");
  }
}

/** One spelling for each escape (RFC 3986, section 6.2.2). A stray % is escaped itself. */
function respelt(found: string, digits: string | undefined): string {
  const bytes = digits ? [Number.parseInt(digits, 16)] : utf8(found);
  return Array.from(bytes, (byte) => {
    const character = String.fromCharCode(byte);
    const hex = byte.toString(16).toUpperCase().padStart(2, "0");
    return /[\w.~-]/.test(character) ? character : `%${hex}`;
  }).join("");
}

function encode(value: string): Bytes {
  const at = SCHEMES.findIndex((scheme) => value.startsWith(scheme));
  return utf8(at < 0 ? value : String.fromCharCode(2 + at) + value.slice(SCHEMES[at]?.length));
}

export const url = paddedEncoding(canonical, encode);
