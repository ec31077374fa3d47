/** A guest's bytes: a string if they are UTF-8. */
export type GuestText = string | { hex: string };

export const count = (number: number) => number.toLocaleString("en-US");

export const counted = (number: number, one: string, many = `${one}s`) =>
  `${count(number)} ${number === 1 ? one : many}`;

export const clamp = (value: number, low: number, high: number) => Math.max(low, Math.min(high, value));

export const hex = (value: bigint | number) => `0x${value.toString(16)}`;

export const hexDigits = (value: bigint | number, width: number) => value.toString(16).padStart(width, "0");

export const fromHex = (digits: string) =>
  Uint8Array.from({ length: digits.length / 2 }, (_, index) => parseInt(digits.slice(2 * index, 2 * index + 2), 16));

export const toHex = (bytes: Uint8Array, between = "") => Array.from(bytes, (byte) => hexDigits(byte, 2)).join(between);

export const isPrintable = (byte: number) => byte >= 0x20 && byte < 0x7f;

export function size(bytes: number): string {
  const units = ["B", "KiB", "MiB", "GiB", "TiB"];
  const power = clamp(Math.floor(Math.log2(bytes) / 10), 0, units.length - 1);
  const value = bytes / 1024 ** power;
  return `${value.toFixed(power > 0 && value < 100 ? 1 : 0)} ${units[power] ?? ""}`;
}

export function ago(unixSeconds: number): string {
  const minutes = Math.floor((Date.now() / 1000 - unixSeconds) / 60);
  if (minutes < 1) return "just now";
  if (minutes < 60) return `${minutes} min ago`;
  if (minutes < 24 * 60) return `${Math.floor(minutes / 60)} h ago`;
  return new Date(unixSeconds * 1000).toLocaleDateString(undefined, { dateStyle: "medium" });
}

const ESCAPES: Record<string, string> = { "\n": "\\n", "\r": "\\r", "\t": "\\t", "\0": "\\0" };

function escape(code: number): string {
  return (
    ESCAPES[String.fromCodePoint(code)] ?? (code < 0x100 ? `\\x${hexDigits(code, 2)}` : `\\u{${code.toString(16)}}`)
  );
}

/** Spells out what would be invisible or would reorder its neighbours, such as a right-to-left override. */
export function visible(text: GuestText): string {
  if (typeof text === "string") {
    return text.replace(/[\p{Cc}\p{Bidi_Control}\p{Zl}\p{Zp}\u200b\ufeff]/gu, (odd) => escape(odd.codePointAt(0) ?? 0));
  }
  return Array.from(fromHex(text.hex), (byte) => (isPrintable(byte) ? String.fromCharCode(byte) : escape(byte))).join(
    "",
  );
}

/** A whole number as people type or paste it: `1,000`, `1 000`, `1_000`, `0x3e8`. */
export function parseCount(text: string): number | undefined {
  const digits = text
    .normalize("NFKC")
    .trim()
    .replace(/(?<=\d)[\s,_'’.](?=\d{3}(?!\d))/g, "");
  const number = /^(\d+|0x[\da-f]+)$/i.test(digits) ? Number(digits) : NaN;
  return Number.isSafeInteger(number) ? number : undefined;
}
