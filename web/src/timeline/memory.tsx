import { useLayoutEffect, useRef } from "preact/hooks";
import { clamp, hex, hexDigits, isPrintable } from "../format.ts";
import { Button } from "../ui/controls.tsx";
import { openDialog } from "../ui/dialog.tsx";
import { Entry } from "../ui/entry.tsx";
import { Problem } from "../ui/notices.tsx";
import { Panel } from "../ui/panel.tsx";
import { LAST_WRITER, useAccessSearch, type Wanted } from "./access.tsx";
import { Find } from "./find.tsx";
import { DEFAULT_MEMORY, ROW_BYTES, SHOWN_BYTES, type Memory, type Moment } from "./moment.ts";
import type { PanelProps } from "./processor.tsx";
import type { View } from "./view.ts";

const TURN_BYTES = 256n;
const MOVES: Record<string, number | undefined> = {
  ArrowLeft: -1,
  ArrowRight: 1,
  ArrowUp: -ROW_BYTES,
  ArrowDown: ROW_BYTES,
};

const memoryOf = (moment?: Moment) => (moment?.memory instanceof Error ? undefined : moment?.memory);

interface DumpProps {
  memory: Memory;
  old?: Memory;
  /** An offset from the start. */
  selected: number;
  onSelect: (offset: number) => void;
  onChoose: (offset: number) => void;
}

function Dump({ memory, old, selected, onSelect, onChoose }: DumpProps) {
  const grid = useRef<HTMLDivElement>(null);
  useLayoutEffect(() => {
    if (selected < 0) grid.current?.scrollTo(0, 0);
    grid.current?.querySelector("[aria-selected=true]")?.scrollIntoView({ block: "nearest" });
  }, [selected, memory.start]);
  const shift = old?.isPhysical === memory.isPhysical ? Number(memory.start - old.start) : Infinity;
  const addressAt = (offset: number) => memory.start + BigInt(offset);
  const width = Math.max(8, hexDigits(addressAt(SHOWN_BYTES - 1), 1).length);

  const cell = (offset: number, isText: boolean) => {
    const [byte, was] = [memory.bytes[offset], old?.bytes[offset + shift]];
    if (byte === undefined) return <span class="padding">{isText ? " " : "··"}</span>;
    const Tag = (was ?? byte) === byte ? "span" : "mark";
    const isDull = isText ? !isPrintable(byte) : byte === 0;
    return (
      <Tag
        id={isText ? undefined : `byte-${offset}`}
        role={isText ? undefined : "gridcell"}
        class={isDull ? "byte padding" : "byte"}
        aria-selected={offset === selected}
        title={hex(addressAt(offset))}
        onClick={({ shiftKey }: MouseEvent) => (shiftKey ? onSelect : onChoose)(offset)}
      >
        {isText ? (isDull ? "." : String.fromCharCode(byte)) : hexDigits(byte, 2)}
      </Tag>
    );
  };
  const row = (start: number) => {
    const cells = (isText: boolean) => Array.from({ length: ROW_BYTES }, (_, index) => cell(start + index, isText));
    return (
      <div role="row">
        <span role="rowheader" class="faint">
          {hexDigits(addressAt(start), width)}
        </span>
        <span class="digits">{cells(false)}</span>
        <span aria-hidden="true">{cells(true)}</span>
      </div>
    );
  };
  const press = (event: KeyboardEvent) => {
    const move = event.altKey ? undefined : MOVES[event.key];
    if (move) onSelect(selected < 0 ? 0 : clamp(selected + move, 0, SHOWN_BYTES - 1));
    else if (event.key === "Enter" && selected >= 0) onChoose(selected);
    else return;
    event.preventDefault();
  };
  return (
    <div
      ref={grid}
      class="dump scroll mono"
      role="grid"
      aria-label="Bytes"
      aria-activedescendant={selected < 0 ? undefined : `byte-${selected}`}
      tabIndex={0}
      onKeyDown={press}
      // After a click, the arrow keys should still step.
      onMouseDown={(event) => {
        if (!event.shiftKey) event.preventDefault();
      }}
    >
      {Array.from({ length: SHOWN_BYTES / ROW_BYTES }, (_, index) => row(index * ROW_BYTES))}
    </div>
  );
}

export function MemoryPanel({ moment, before, isBusy, travel, view }: PanelProps & { view: View }) {
  const { place, move, jump } = travel;
  const memory = memoryOf(moment);
  const { find, report } = useAccessSearch(view, travel);
  const offset = memory && place.byte ? Number(BigInt(place.byte) - memory.start) : -1;
  const selected = offset >= 0 && offset < SHOWN_BYTES ? offset : -1;
  const addressAt = (offset: number) => (memory?.start ?? 0n) + BigInt(offset);
  const seek = (offset: number, wanted: Wanted) => {
    if (moment && memory && !isBusy) void find(moment, memory, addressAt(offset), wanted);
  };
  const turn = (bytes: bigint) => move({ memory: hex(BigInt.asUintN(64, addressAt(0) + bytes)) });

  const tools = (
    <>
      <Entry
        label="Address, register or kernel symbol"
        class="address"
        value={place.memory ?? DEFAULT_MEMORY}
        onEnter={(text) => {
          jump({ memory: text.trim() || undefined, byte: undefined });
          return undefined;
        }}
      />
      <label class="check">
        <input
          type="checkbox"
          checked={!!place.physical}
          onChange={() => move({ physical: !place.physical, byte: undefined })}
        />
        Physical
      </label>
      <Button icon="back" label="Lower addresses" disabled={!memory} onClick={() => turn(-TURN_BYTES)} />
      <Button icon="forward" label="Higher addresses" disabled={!memory} onClick={() => turn(TURN_BYTES)} />
      <Button
        icon="search"
        label="Find in memory"
        disabled={!moment}
        onClick={() => openDialog(<Find view={view} travel={travel} />)}
      />
    </>
  );
  const accesses = (kind: Wanted["kind"]) => (
    <span class="pair">
      <Button icon="back" label={`Previous ${kind}`} onClick={() => seek(selected, { kind, backwards: true })} />
      {kind}
      <Button icon="forward" label={`Next ${kind}`} onClick={() => seek(selected, { kind, backwards: false })} />
    </span>
  );
  const hint = memory?.bytes.some((byte) => byte !== undefined)
    ? "Click a byte to go to its last writer."
    : memory && `No memory is mapped at ${hex(memory.address)} at this step.`;
  return (
    <Panel title="Memory" class="memory" isBusy={isBusy} tools={tools}>
      {moment?.memory instanceof Error && <Problem error={moment.memory} />}
      {memory && (
        <Dump
          memory={memory}
          old={memoryOf(before)}
          selected={selected}
          onSelect={(offset) => move({ byte: hex(addressAt(offset)) })}
          onChoose={(offset) => seek(offset, LAST_WRITER)}
        />
      )}
      <footer>
        <div role="status">{report || <span class="faint">{hint}</span>}</div>
        {selected >= 0 && [accesses("write"), accesses("read")]}
      </footer>
    </Panel>
  );
}
