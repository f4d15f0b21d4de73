/** The votes that are no string. Each is the first byte of its index, and the rest is zeros. */
export const Blank = { NOTHING: 0xf8, TOO_LONG: 0xfc } as const;
export type Blank = (typeof Blank)[keyof typeof Blank];
