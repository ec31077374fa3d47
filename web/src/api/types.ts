/** The members of the server's answers that the pages use. /api/openapi.json describes them all. */

import type { GuestText } from "../format.ts";

export interface Page<T> {
  items: T[];
  total: number;
  next: number | null;
}

export interface Named {
  id: number;
  name: string;
  created: number;
}

export interface StoredFile extends Named {
  bytes: number;
  hash: string;
}

export interface Vm extends Named {
  snapshot_id: number;
  kernel: number | null;
  initrd: number | null;
  append: string | null;
  disk: number | null;
  cdrom: number | null;
  memory_mib: number;
  processors: number;
  tablet: boolean;
  network: boolean;
}

export interface LiveSnapshot extends Named {
  snapshot_id: number;
  bytes: number;
}

export interface Session {
  id: number;
  snapshot_id: number;
  vm_id: number;
  vm_name: string;
  status: "QUEUED" | "STARTING" | "RUNNING" | "STOPPED" | "FAILED";
  fail_reason: string | null;
  has_screen: boolean;
  recording: boolean;
  task_id: number | null;
  created: number;
  ended: number | null;
}

export interface Recording extends Named {
  session_id: number | null;
  scenario_id: number | null;
  bytes: number;
  first_step: number;
  last_step: number;
  architecture: string;
  has_screen: boolean;
}

export interface Task extends Named {
  session_id: number | null;
  scenario_id: number | null;
  scenario_name: string | null;
  status: "PENDING" | "RUNNING" | "SUCCESS" | "FAILURE" | "ABORTED";
  finished: boolean;
  recorder_status: string | null;
  display_recorder_status: string;
  fail_reason: string | null;
  progress: number | null;
}

export interface Scenario extends Named {
  description: string | null;
  record: Recording | null;
  resources: string[];
  outputs: string[];
}

/** A decoded argument of a system call. */
export type Argument = null | boolean | number | string | Argument[] | { [field: string]: Argument };

export interface Process {
  process: number;
  step: number;
  ended: number | null;
  pid: number | null;
  parent: number | null;
  program: GuestText | null;
  arguments: GuestText[];
  executions: { step: number; program: GuestText }[];
  address_space: string;
  exit_status: number | null;
  signal: string | number | null;
}

export interface Syscall {
  step: number;
  process: number;
  program: GuestText | null;
  name: string;
  args: Argument[];
  result: number | null;
  error: string | null;
  returned: number | null;
}

export interface ConsoleLine {
  step: number;
  text: GuestText;
  /** For each byte, the steps from `step` to the one that sends it. */
  delays: number[];
}

export interface Activity {
  from: number;
  steps_per_bucket: number;
  lanes: { process: number; counts: [bucket: number, calls: number, failed: number][] }[];
}

export interface Position {
  step: number;
  nanoseconds: number;
  processors: number;
  processor: number;
  pc: string;
  symbol: string | null;
  privilege: number;
  address_space: string;
}

export interface Register {
  name: string;
  bits: number;
  value: string;
}

export interface Instruction {
  address: string;
  symbol: string | null;
  bytes: string;
  instruction: string;
}

export interface Access {
  step: number;
  write: boolean;
  device: boolean;
  address: string;
  length: number;
  data: string;
  pc: string | null;
  symbol: string | null;
}
