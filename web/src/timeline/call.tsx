/** A system call, as strace would show it. */

import type { ComponentChildren } from "preact";
import type { Argument, Syscall } from "../api/types.ts";
import { hex, visible } from "../format.ts";

/** In JSON, the names of constants and numbers in other bases are strings, as the guest's text is. */
const SYMBOLS = [
  /^0x[\da-f]+$/,
  /^0[0-7]{2,}$/,
  /^[A-Z][A-Z\d]*_[A-Z\d_]+$/,
  /^(SIG|POLL|FIO|TC|TIOC)[A-Z\d+]{2,}$/,
  /^W(NOHANG|NOWAIT|EXITED|STOPPED|CONTINUED)$/,
];
const isSymbolic = (text: string) => text.split("|").every((part) => SYMBOLS.some((symbol) => symbol.test(part)));
const RETURNS_ADDRESS = /^(mmap2?|mremap|brk|shmat)$/;

type Token = [text: string, kind?: "string" | "constant" | "number" | "bad"];

const listed = (open: string, items: Token[][], close: string): Token[] => [
  [open],
  ...items.flatMap((item, index): Token[] => (index > 0 ? [[", "], ...item] : item)),
  [close],
];

function tokensOf(value: Argument): Token[] {
  if (value === null) return [["NULL", "constant"]];
  if (typeof value === "string" && isSymbolic(value)) return [[value, value.startsWith("0") ? "number" : "constant"]];
  if (typeof value === "string") return [[`"${visible(value.replace(/["\\]/g, "\\$&"))}"`, "string"]];
  if (typeof value !== "object") return [[String(value), "number"]];
  if (Array.isArray(value)) return listed("[", value.map(tokensOf), "]");
  if (typeof value.hex === "string") return [[`"${visible({ hex: value.hex })}"`, "string"]];
  const fields = Object.entries(value).map(([name, field]): Token[] => [[`${name}=`], ...tokensOf(field)]);
  return listed("{", fields, "}");
}

function resultOf({ name, result, error }: Syscall): string {
  if (result === null) return "?";
  return error ?? (RETURNS_ADDRESS.test(name) && result > 0 ? hex(result) : String(result));
}

const argumentsOf = (call: Syscall) => listed("(", call.args.map(tokensOf), ")");

export const describeCall = (call: Syscall) =>
  `${call.name}${argumentsOf(call).reduce((all, [text]) => all + text, "")} = ${resultOf(call)}`;

export function Call({ call }: { call: Syscall }) {
  const token = ([text, kind]: Token): ComponentChildren => (kind ? <bdi class={kind}>{text}</bdi> : text);
  return (
    <>
      <span class="text">
        <b>{call.name}</b>
        {argumentsOf(call).map(token)}
      </span>
      <span class={call.error ? "bad" : "faint"}>= {resultOf(call)}</span>
    </>
  );
}
