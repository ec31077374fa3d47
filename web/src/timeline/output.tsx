/** The screen and the console, as they were at a step. */

import type { IMarker } from "@xterm/xterm";
import type { ComponentChildren } from "preact";
import { useLayoutEffect, useRef } from "preact/hooks";
import { get } from "../api/http.ts";
import type { ConsoleLine, Page } from "../api/types.ts";
import { fromHex } from "../format.ts";
import { queryString } from "../route.ts";
import { useLoad } from "../ui/hooks.ts";
import { Problem } from "../ui/notices.tsx";
import { Panel } from "../ui/panel.tsx";
import { openTerminal } from "../ui/terminal.ts";
import type { Travel } from "./place.ts";
import type { PanelProps } from "./processor.tsx";

const CONSOLE_LINES = 500;
const FULL_RESET = "\x1bc";

export function Screen({ moment, isBusy }: PanelProps) {
  const canvas = useRef<HTMLCanvasElement>(null);
  const picture = moment?.screen;
  useLayoutEffect(() => {
    if (!picture || !canvas.current) return;
    Object.assign(canvas.current, { width: picture.width, height: picture.height });
    canvas.current.getContext("2d")?.drawImage(picture, 0, 0);
  }, [picture]);
  const size = picture && (
    <span class="faint">
      {picture.width}×{picture.height}
    </span>
  );
  return (
    <Panel title="Screen" class="screen" isBusy={isBusy} tools={size}>
      <canvas ref={canvas} class="picture" role="img" aria-label="The guest's screen" />
    </Panel>
  );
}

/** The last lines that were begun before `step`, each with the bytes that had been sent by then. */
async function readConsole(scenario: number, step: number) {
  const query = queryString({ to: step, order: "desc", limit: CONSOLE_LINES });
  const { items } = await get<Page<ConsoleLine>>(`/scenarios/${scenario}/console${query}`);
  return items.toReversed().map(({ step: start, text, delays }) => {
    const bytes = typeof text === "string" ? new TextEncoder().encode(text) : fromHex(text.hex);
    const sent = delays.filter((delay) => start + delay < step).length;
    return { bytes: bytes.subarray(0, sent), end: start + (delays.at(-1) ?? 0) + 1 };
  });
}

export function Console({
  scenario,
  travel,
  waiting,
}: {
  scenario: number;
  travel: Travel;
  waiting: ComponentChildren;
}) {
  const parent = useRef<HTMLDivElement>(null);
  const opened = useRef<ReturnType<typeof openTerminal>>(null);
  const starts = useRef<{ marker?: IMarker; end: number }[]>([]);
  const { step } = travel.place;
  const {
    data: lines,
    error,
    isBusy,
  } = useLoad(async () => (waiting ? undefined : readConsole(scenario, step)), [step, !waiting]);

  useLayoutEffect(() => {
    const options = { fontSize: 11, disableStdin: true, convertEol: true, cursorInactiveStyle: "underline" } as const;
    opened.current = parent.current && openTerminal(parent.current, options);
    opened.current?.terminal.attachCustomKeyEventHandler(() => false);
    return opened.current?.close;
  }, []);

  useLayoutEffect(() => {
    const terminal = opened.current?.terminal;
    // Writes wait in a queue, which `reset()` would jump.
    terminal?.write(FULL_RESET, () => starts.current.splice(0).forEach(({ marker }) => marker?.dispose()));
    for (const { bytes, end } of lines ?? []) {
      terminal?.write("\0", () => starts.current.push({ marker: terminal.registerMarker(), end }));
      terminal?.write(bytes);
    }
  }, [JSON.stringify([lines?.length, lines?.at(-1)])]);

  const goToLine = ({ clientY }: MouseEvent) => {
    const [terminal, box] = [
      opened.current?.terminal,
      parent.current?.querySelector(".xterm-screen")?.getBoundingClientRect(),
    ];
    if (!terminal || !box) return;
    const row = terminal.buffer.active.viewportY + Math.floor(((clientY - box.top) / box.height) * terminal.rows);
    const line = starts.current.findLast(({ marker }) => marker && !marker.isDisposed && marker.line <= row);
    if (line) travel.jump({ step: line.end });
  };

  const hint =
    lines &&
    (lines.length > 0 ? "Double-click a line to go to where it was printed" : "Nothing has been printed by this step");
  return (
    <Panel title="Console" class="console" isBusy={isBusy} tools={<span class="faint">{hint}</span>}>
      <div class="message">
        {waiting}
        <Problem error={error} />
      </div>
      <div ref={parent} class="terminal-box" onDblClick={goToLine} />
    </Panel>
  );
}
