/** Gathers all that the panels show of one step, so that they change together. */

import { hasStatus } from "../api/http.ts";
import type { Instruction, Position, Recording, Register } from "../api/types.ts";
import { fromHex, hex } from "../format.ts";
import { evaluate } from "./expression.ts";
import type { Place } from "./place.ts";
import type { View } from "./view.ts";

export const ROW_BYTES = 16;
export const SHOWN_BYTES = 512;
export const DEFAULT_MEMORY = "$sp";
const PAGE_BYTES = 4096n;
const INSTRUCTIONS = 48;
const EARLIER_INSTRUCTIONS = 5;
const RUN_UP_BYTES = 64;

export interface Memory {
  /** What the expression came to. */
  address: bigint;
  start: bigint;
  isPhysical: boolean;
  /** Undefined where nothing is mapped. */
  bytes: (number | undefined)[];
}

export interface Moment {
  position: Position;
  /** The one that the rest is about. */
  processor: number;
  registers: Register[];
  earlier: Instruction[];
  /** From the pc on. */
  instructions: Instruction[];
  memory: Memory | Error;
  screen?: ImageBitmap;
}

export interface Read {
  bytes: string;
  physical_address: string | null;
}

type Ask = <T>(command: string, body?: object) => Promise<T>;

async function readMemory(ask: Ask, { memory, physical = false }: Place, registers: Register[]): Promise<Memory> {
  const lookUp = async (name: string) => (await ask<{ address: string }>("symbol", { name })).address;
  const address = await evaluate(memory ?? DEFAULT_MEMORY, registers, lookUp);
  const [row, last] = [address - (address % BigInt(ROW_BYTES)), 2n ** 64n - BigInt(SHOWN_BYTES)];
  const start = row < last ? row : last;
  const bytes: Memory["bytes"] = [];
  // A read stops at a page that is not mapped, though the next may be.
  while (bytes.length < SHOWN_BYTES) {
    const at = start + BigInt(bytes.length);
    const size = Math.min(SHOWN_BYTES - bytes.length, Number(PAGE_BYTES - (at % PAGE_BYTES)));
    const read = fromHex((await ask<Read>("read", { address: hex(at), size, physical })).bytes);
    bytes.push(...Array.from({ length: size }, (_, index) => read[index]));
  }
  return { address, start, isPhysical: physical, bytes };
}

/**
 * The instructions in memory before `pc`. x86 code can only be decoded forwards, but it soon falls into step from a
 * wrong start, so this takes a run-up and believes it if it arrives at the pc.
 */
async function readEarlier(ask: Ask, pc?: string): Promise<Instruction[]> {
  if (pc === undefined) return [];
  const [end, runUp] = [BigInt(pc), BigInt(RUN_UP_BYTES)];
  for (const start of [end - runUp, end - (end % PAGE_BYTES)].filter((start) => start >= 0 && end - start <= runUp)) {
    const rows = await ask<Instruction[]>("disassemble", { address: hex(start), count: RUN_UP_BYTES + 1 });
    const arrival = rows.findIndex(({ address }) => address === pc);
    if (arrival >= 0) return rows.slice(0, arrival).slice(-EARLIER_INSTRUCTIONS);
  }
  return [];
}

export async function readMoment(view: View, record: Recording, place: Place): Promise<Moment> {
  const first = await view.call<{ position: Position; registers: Register[]; disassembly: Instruction[] }>("moment", {
    step: place.step,
    instructions: INSTRUCTIONS,
    console_bytes: 0,
  });
  const { position } = first;
  const processor = place.cpu !== undefined && place.cpu < position.processors ? place.cpu : position.processor;
  const ask: Ask = (command, body) => view.call(command, { ...body, "cpu-index": processor });
  const isOwn = processor === position.processor;
  const registers = isOwn ? first.registers : await ask<Register[]>("registers");
  const instructions = isOwn ? first.disassembly : await ask<Instruction[]>("disassemble", { count: INSTRUCTIONS });
  const [earlier, memory, screen] = await Promise.all([
    readEarlier(ask, instructions[0]?.address),
    readMemory(ask, place, registers).catch((error: unknown) => {
      if (hasStatus(error, 404) || !(error instanceof Error)) throw error;
      return error;
    }),
    record.has_screen ? view.screen() : undefined,
  ]);
  return { position, processor, registers, earlier, instructions, memory, screen };
}
