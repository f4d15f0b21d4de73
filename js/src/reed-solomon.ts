// The coded scheme's code: systematic Reed-Solomon over GF(256), as in poplar/queries/coded.py.

import { type Bytes, padded } from "./bytes.js";

export const POSITIONS = 16;
export const DATA = 6;

/** Modulo x^8 + x^4 + x^3 + x^2 + 1, with no table: one factor is a secret. */
function times(a: number, b: number): number {
  let product = 0;
  for (let bit = 7; bit >= 0; bit--) {
    product = (product << 1) ^ (-(product >> 7) & 0x11d) ^ (-((b >> bit) & 1) & a);
  }
  return product;
}

/** The product of x + 2^i for i below POSITIONS - DATA, highest power first. */
function generator(): number[] {
  let product = [1];
  for (let root = 1; product.length <= POSITIONS - DATA; root = times(root, 2)) {
    product = [...product, 0].map((term, at) => term ^ times(product[at - 1] ?? 0, root));
  }
  return product;
}

/** The data, and then the remainder of its division by the generator. */
function codeWord(data: number[], divisor: number[]): Bytes {
  let word = padded(data, POSITIONS);
  for (let start = 0; start < DATA; start++) {
    const leading = word[start] ?? 0;
    word = word.map((term, at) => term ^ times(divisor[at - start] ?? 0, leading));
  }
  word.set(data);
  return word;
}

/** The row is cut into DATA pieces. This is one position of the word of each column of bytes. */
export function symbolAt(row: Bytes, position: number): Bytes {
  const length = Math.ceil(row.length / DATA);
  const divisor = generator();
  return Uint8Array.from({ length }, (_, column) => {
    const data = Array.from({ length: DATA }, (_, piece) => row[piece * length + column] ?? 0);
    return codeWord(data, divisor)[position] ?? 0;
  });
}
