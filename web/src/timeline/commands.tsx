/** What the buttons and the keys of the timeline do. */

import { Button } from "../ui/controls.tsx";
import { Dialog } from "../ui/dialog.tsx";
import { useEvent } from "../ui/hooks.ts";
import type { IconName } from "../ui/icon.tsx";
import { complain } from "../ui/notices.tsx";
import { spanOf } from "./lanes.tsx";
import type { Travel } from "./place.ts";
import { stepAt, zoomed, type Span } from "./span.ts";
import { goToCall } from "./syscalls.tsx";

export interface Command {
  label: string;
  icon: IconName;
  /** As keyboard events name them. */
  keys: [string, ...string[]];
  run: (isFar: boolean) => void;
}

const FAR_STEPS = 100;
const KEY_CAPS: Record<string, string | undefined> = { ArrowLeft: "←", ArrowRight: "→", ArrowUp: "↑", ArrowDown: "↓" };
const capOf = ({ keys: [key] }: Command) => KEY_CAPS[key] ?? key;

export function commandsOf(scenario: number, whole: Span, travel: Travel) {
  const { latest, move, jump } = travel;
  const step = (count: number) => (isFar: boolean) => move({ step: latest().step + count * (isFar ? FAR_STEPS : 1) });
  const call = (direction: 1 | -1) => () => void goToCall(scenario, travel, direction).catch(complain);
  const zoom = (factor: number) => () => {
    const [{ step }, span] = [latest(), spanOf(latest(), whole)];
    move(zoomed(span, factor, step >= span.from && step <= span.to ? step : stepAt(span, 0.5)));
  };
  const backwards: Command[] = [
    { label: "Start", icon: "start", keys: ["Home"], run: () => jump({ step: whole.from }) },
    { label: "Previous system call", icon: "backFar", keys: ["ArrowUp"], run: call(-1) },
    { label: "Step back", icon: "back", keys: ["ArrowLeft"], run: step(-1) },
  ];
  const forwards: Command[] = [
    { label: "Step forward", icon: "forward", keys: ["ArrowRight"], run: step(1) },
    { label: "Next system call", icon: "forwardFar", keys: ["ArrowDown"], run: call(1) },
    { label: "End", icon: "end", keys: ["End"], run: () => jump({ step: whole.to }) },
  ];
  const zooms: Command[] = [
    { label: "Zoom out", icon: "subtract", keys: ["-"], run: zoom(1 / 4) },
    { label: "Zoom in", icon: "add", keys: ["+", "="], run: zoom(4) },
    { label: "Show all", icon: "fit", keys: ["0"], run: () => move(whole) },
  ];
  return { backwards, forwards, zooms };
}

export function useKeys(commands: Command[]) {
  useEvent(window, "keydown", (event: KeyboardEvent) => {
    const target = event.target instanceof Element ? event.target : document.body;
    const isTaken =
      target.matches("input:not([type=range], [type=checkbox]), select") || document.querySelector("dialog");
    const command = commands.find(({ keys }) => keys.includes(event.key));
    if (!command || isTaken || event.defaultPrevented || event.ctrlKey || event.altKey || event.metaKey) return;
    event.preventDefault();
    command.run(event.shiftKey);
  });
}

export function Buttons({ commands }: { commands: Command[] }) {
  return commands.map((command) => (
    <Button
      key={command.label}
      icon={command.icon}
      label={command.label}
      keys={capOf(command)}
      onClick={() => command.run(false)}
    />
  ));
}

const GESTURES = [
  ["Shift ← →", `${FAR_STEPS} steps`],
  ["Drag in the lanes", "Move the position"],
  ["Shift-drag", "Zoom in on a stretch"],
  ["Ctrl-wheel, Shift-wheel", "Zoom, pan"],
  ["Click a call, Shift-click", "Go to it, or to its return"],
  ["Click a byte, Shift-click", "Go to its last writer, or only select it"],
  ["Browser's Back", "Undo a jump"],
];

export function Help({ commands }: { commands: Command[] }) {
  return (
    <Dialog title="Keys and mouse">
      <dl class="keys">
        {[...commands.map((command) => [capOf(command), command.label]), ...GESTURES].map(([keys, meaning]) => (
          <div key={keys}>
            <dt>
              <kbd>{keys}</kbd>
            </dt>
            <dd>{meaning}</dd>
          </div>
        ))}
      </dl>
    </Dialog>
  );
}
