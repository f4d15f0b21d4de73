// Places, as the tiles of web maps. docs/searches.md has the arithmetic, which must be exactly so.

import { padded } from "../bytes.js";
import { InputError } from "../errors.js";
import type { Encoding } from "./encoding.js";

const FINEST_ZOOM = 18;
const BYTES = 5;
const NUMBER = " *([+-]?(?:[0-9]+(?:\\.[0-9]*)?|\\.[0-9]+)(?:[eE][+-]?[0-9]+)?) *";
const POINT = new RegExp(`^${NUMBER},${NUMBER}$`);
const E_TO_2_PI = 535.4916555247647;
const NEAR_POLE = 86;

/** For each zoom, a bit of the tile's y and a bit of its x. */
function path(value: string): number {
  const numbers = POINT.exec(value);
  if (!numbers) throw new InputError("expected LAT,LON in decimal degrees, such as 48.858,2.294");
  const [latitude, longitude] = [Number(numbers[1]), Number(numbers[2])];
  if (Math.abs(latitude) > 90) {
    throw new InputError("the latitude, which comes first, must be from -90 to 90");
  }
  if (Math.abs(longitude) > 180) throw new InputError("the longitude must be from -180 to 180");
  const x = Math.floor(((longitude + 180) / 360) * 2 ** FINEST_ZOOM) % 2 ** FINEST_ZOOM;
  // Binary digits, read in base 4, move apart.
  const spread = (number: number) => Number.parseInt(number.toString(2), 4);
  return 2 * spread(row(latitude)) + spread(x);
}

/** Mercator's y, by + - * / alone. IEEE 754 fixes their results, but not those of sin or log. */
function row(latitude: number): number {
  const angle = (Math.max(-NEAR_POLE, Math.min(NEAR_POLE, latitude)) * Math.PI) / 180;
  let series = 1;
  for (let n = 22; n > 0; n -= 2) series = 1 - (series * angle * angle) / (n * (n + 1));
  const sine = angle * series;
  const base = E_TO_2_PI * E_TO_2_PI;
  let rest = (E_TO_2_PI * (1 - sine)) / (1 + sine);
  let y = 0;
  for (let zoom = 0; zoom < FINEST_ZOOM; zoom++) {
    rest *= rest;
    y *= 2;
    if (rest >= base) {
      rest /= base;
      y += 1;
    }
  }
  return y;
}

export const geo: Encoding = {
  // Only the row is sent, and every point of a tile gives the same one.
  canonical(value) {
    path(value);
    return value;
  },
  size: () => BYTES - 1,
  pack(value, width) {
    const bits = path(value);
    const byte = (at: number) => Math.floor(bits / 256 ** (BYTES - 1 - at)) % 256;
    return padded(
      Uint8Array.from({ length: BYTES }, (_, at) => byte(at)),
      width,
    );
  },
};
