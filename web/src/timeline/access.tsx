/** Finds who wrote or read a byte, and goes there. */

import { useLayoutEffect, useRef, useState } from "preact/hooks";
import type { Access, Position } from "../api/types.ts";
import { counted, fromHex, hex, toHex, visible } from "../format.ts";
import { Button } from "../ui/controls.tsx";
import { messageOf } from "../ui/notices.tsx";
import type { Memory, Moment, Read } from "./moment.ts";
import type { Place, Travel } from "./place.ts";
import type { View } from "./view.ts";

export interface Wanted {
  kind: "write" | "read";
  backwards: boolean;
}

export const LAST_WRITER: Wanted = { kind: "write", backwards: true };

/** It holds only for as long as the position and the selected byte stay. */
interface Finding {
  step: number;
  byte?: string;
  text: string;
  stop?: () => void;
}

function describe({ write, device, length, data, address, pc, symbol }: Access, backwards: boolean): string {
  const who = device ? "A device" : symbol ? visible(symbol) : `The instruction at ${pc ?? ""}`;
  const verb = backwards ? (write ? "is about to write" : "is about to read") : write ? "has written" : "has read";
  const more = 2 * length > data.length ? "…" : "";
  return `${who} ${verb} ${counted(length, "byte")} at ${address}: ${toHex(fromHex(data), " ")}${more}`;
}

async function search(view: View, moment: Moment, memory: Memory, byte: bigint, { kind, backwards }: Wanted) {
  const range = { address: hex(byte), size: 1, physical: memory.isPhysical, "cpu-index": moment.processor };
  await view.call("seek", { step: moment.position.step });
  const frame = (await view.call<Read>("read", range)).physical_address;
  const kinds = { reads: kind === "read", writes: kind === "write", backwards };
  const found = await view.call<{ access: Access | null; position: Position }>("find-access", { ...range, ...kinds });
  const there = { ...range, "cpu-index": found.position.processor };
  // The writer may be in another address space, where this address means other memory.
  const hasMoved = frame !== null && found.access && (await view.call<Read>("read", there)).physical_address !== frame;
  const shift = hasMoved ? BigInt(frame) - byte : 0n;
  const start = memory.start + shift;
  const place: Partial<Place> = {
    step: found.position.step,
    cpu: undefined,
    memory: hex(start < 0 ? 0 : start),
    byte: hex(byte + shift),
    physical: memory.isPhysical || !!hasMoved,
  };
  return { access: found.access, place };
}

export function useAccessSearch(view: View, travel: Travel) {
  const [finding, setFinding] = useState<Finding>();
  const running = useRef<AbortController>(null);
  const { step, byte } = travel.place;
  useLayoutEffect(() => () => running.current?.abort(), [step]);

  const find = async (moment: Moment, memory: Memory, address: bigint, wanted: Wanted) => {
    running.current?.abort();
    const stopper = (running.current = new AbortController());
    const what = `${wanted.backwards ? "earlier" : "later"} ${wanted.kind} of ${hex(address)}`;
    const tell = (text: string, stop?: () => void) => setFinding({ ...travel.latest(), text, stop });
    stopper.signal.onabort = () => setFinding((finding) => (finding?.stop ? undefined : finding));
    travel.move({ byte: hex(address) });
    tell(`Looking for the nearest ${what}…`, () => stopper.abort());
    try {
      const { access, place } = await view.run(stopper.signal, () => search(view, moment, memory, address, wanted));
      stopper.signal.throwIfAborted();
      if (access) travel.jump(place);
      tell(access ? describe(access, wanted.backwards) : `The recording has no ${what}.`);
    } catch (error) {
      if (!stopper.signal.aborted) tell(messageOf(error));
    }
  };

  const holds = finding && finding.step === step && (finding.byte === byte || finding.stop);
  const report = holds && (
    <>
      <span title={finding.text}>{finding.text}</span>
      {finding.stop && <Button onClick={finding.stop}>Cancel</Button>}
    </>
  );
  return { find, report };
}
