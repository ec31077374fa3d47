import { get } from "../api/http.ts";
import type { Page, Process } from "../api/types.ts";
import { visible, type GuestText } from "../format.ts";
import { queryString } from "../route.ts";

export interface Lane extends Process {
  name: string;
  /** How many ancestors it has. */
  depth: number;
}

/** How many `--lane-N` colours the style sheet has. */
export const LANE_COLOURS = 6;

/** Undefined if the path tells nothing. */
export const programName = (path: GuestText | null = null) =>
  path === null || path === "/proc/self/exe" ? undefined : visible(path).replace(/^.*\/(?=.)/, "");

const nameOf = ({ process, program, arguments: [first] }: Process) =>
  programName(program) ?? programName(first) ?? `#${process}`;

export const commandOf = (process: Process) => process.arguments.map(visible).join(" ");

export function endingOf({ signal, exit_status: status, ended }: Process): string {
  if (signal !== null) return `killed by ${signal}`;
  return status !== null ? `exit ${status}` : ended !== null ? "ended" : "";
}

/** Every process, each parent followed by its descendants. */
export async function readLanes(scenario: number): Promise<Lane[]> {
  const children = new Map<number | null, Process[]>();
  for (let after: number | null | undefined; after !== null;) {
    const page: Page<Process> = await get(`/scenarios/${scenario}/processes${queryString({ limit: 1000, after })}`);
    for (const process of page.items) {
      const siblings = children.get(process.parent) ?? [];
      siblings.push(process);
      children.set(process.parent, siblings);
    }
    after = page.next;
  }
  const below = (parent: number | null, depth: number) =>
    (children.get(parent) ?? []).toReversed().map((process) => ({ ...process, name: nameOf(process), depth }));
  const [lanes, waiting]: [Lane[], Lane[]] = [[], below(null, 0)];
  for (let lane = waiting.pop(); lane; lane = waiting.pop()) {
    lanes.push(lane);
    for (const child of below(lane.process, lane.depth + 1)) waiting.push(child);
  }
  return lanes;
}
