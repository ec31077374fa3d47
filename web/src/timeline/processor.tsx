/** The registers and the disassembly. */

import { useLayoutEffect, useRef } from "preact/hooks";
import type { Instruction, Register } from "../api/types.ts";
import { hexDigits, visible } from "../format.ts";
import { Empty } from "../ui/controls.tsx";
import { Panel } from "../ui/panel.tsx";
import type { Moment } from "./moment.ts";
import type { Travel } from "./place.ts";

export interface PanelProps {
  moment?: Moment;
  /** The one that was shown before, which changes are marked against. */
  before?: Moment;
  isBusy: boolean;
  travel: Travel;
}

/** The flags register of either architecture comes last among the general ones. */
const FLAGS: Record<string, Record<string, number> | undefined> = {
  eflags: { CF: 0, PF: 2, AF: 4, ZF: 6, SF: 7, TF: 8, IF: 9, DF: 10, OF: 11 },
  cpsr: { N: 31, Z: 30, C: 29, V: 28, D: 9, A: 8, I: 7, F: 6 },
};

function Digits({ value, width }: { value: string; width: number }) {
  const digits = hexDigits(BigInt(value), 1);
  return (
    <>
      <span class="padding">{"0".repeat(Math.max(0, width - digits.length))}</span>
      {digits}
    </>
  );
}

function Flags({ register, old }: { register: Register; old?: string }) {
  const isSet = (value: string, bit: number) => ((BigInt(value) >> BigInt(bit)) & 1n) === 1n;
  return (
    <div class="flags">
      {Object.entries(FLAGS[register.name] ?? {}).map(([name, bit]) => {
        const now = isSet(register.value, bit);
        const Tag = old !== undefined && isSet(old, bit) !== now ? "mark" : "span";
        return (
          <Tag key={name} class={now ? "set" : "padding"} title={now ? "Set" : "Clear"}>
            {name}
          </Tag>
        );
      })}
    </div>
  );
}

export function Registers({ moment, before, isBusy, travel }: PanelProps) {
  const registers = moment?.registers ?? [];
  const earlier = before?.processor === moment?.processor ? before?.registers : undefined;
  const old = new Map(earlier?.map(({ name, value }) => [name, value]));
  const hasChanged = ({ name, value }: Register) => (old.get(name) ?? value) !== value;
  const split = registers.findIndex(({ name }) => FLAGS[name]);
  const [general, flags, others] = [registers.slice(0, split + 1), registers[split], registers.slice(split + 1)];

  const cell = (register: Register) => {
    const { name, bits, value } = register;
    const digits = <Digits value={value} width={bits / 4} />;
    const was = hasChanged(register) ? `It was ${old.get(name) ?? ""}. ` : "";
    return (
      <button
        key={name}
        class={bits > 64 || name.length > 6 ? "register long" : "register"}
        title={`${was}Click to see the memory at this address.`}
        onClick={() => travel.jump({ memory: value, physical: false, byte: undefined })}
      >
        <span class="name">{name}</span> {was ? <mark>{digits}</mark> : <span>{digits}</span>}
      </button>
    );
  };

  const processors = moment?.position.processors ?? 1;
  const choice = processors > 1 && (
    <select
      aria-label="Processor"
      value={travel.place.cpu ?? ""}
      onChange={({ currentTarget: { value } }) => travel.move({ cpu: value ? Number(value) : undefined })}
    >
      <option value="">Running: CPU {moment?.position.processor}</option>
      {Array.from({ length: processors }, (_, index) => (
        <option value={index}>CPU {index}</option>
      ))}
    </select>
  );
  const changed = others.filter(hasChanged).length;
  return (
    <Panel title="Registers" class="registers" isBusy={isBusy} tools={choice}>
      {flags && (
        <div class="scroll mono">
          <div class="grid">{general.map(cell)}</div>
          <Flags register={flags} old={old.get(flags.name)} />
          <details>
            <summary>System and vector registers {changed > 0 && <mark>{changed} changed</mark>}</summary>
            <div class="grid">{others.map(cell)}</div>
          </details>
        </div>
      )}
    </Panel>
  );
}

function Line({ row, isCurrent, previous }: { row: Instruction; isCurrent: boolean; previous?: Instruction }) {
  const functionOf = (row?: Instruction) => row?.symbol?.replace(/\+.*/, "");
  const [, mnemonic, operands = ""] = /^(\S*)\s*(.*)$/s.exec(row.instruction) ?? [];
  const operand = (part: string, index: number) => (index % 2 ? <span class="number">{part}</span> : part);
  return (
    <>
      {row.symbol && functionOf(row) !== functionOf(previous) && <div class="symbol">{visible(row.symbol)}:</div>}
      <div
        class="instruction"
        aria-current={isCurrent}
        title={`${row.bytes.replace(/..\B/g, "$& ")}\n${row.instruction}`}
      >
        <span class="faint">{row.address.slice(2)}</span>
        <b>{mnemonic}</b>
        <span class="text">{operands.split(/([$#]?-?\b0x[\da-f]+|#-?\d+)/).map(operand)}</span>
      </div>
    </>
  );
}

export function Disassembly({ moment, isBusy }: PanelProps) {
  const scroller = useRef<HTMLDivElement>(null);
  useLayoutEffect(() => scroller.current?.scrollTo(0, 0), [moment?.position.step]);
  const [current] = moment?.instructions ?? [];
  const rows = moment ? [...moment.earlier, ...moment.instructions] : [];
  const symbol = current?.symbol && <span class="mono faint">{visible(current.symbol)}</span>;
  return (
    <Panel title="Disassembly" class="disassembly" isBusy={isBusy} tools={symbol}>
      {moment && !current && (
        <Empty>
          The page at the pc is not mapped yet, so the next step is a fault. Press ↓ to go on to the next system call.
        </Empty>
      )}
      {current && (
        <div ref={scroller} class="scroll mono" tabIndex={0}>
          {rows.map((row, index) => (
            <Line row={row} isCurrent={row === current} previous={rows[index - 1]} />
          ))}
        </div>
      )}
    </Panel>
  );
}
