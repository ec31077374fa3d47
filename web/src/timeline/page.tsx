import { useLayoutEffect, useRef, useState } from "preact/hooks";
import type { Position, Recording, Scenario } from "../api/types.ts";
import { count, counted, parseCount } from "../format.ts";
import { ScenarioActions, stepsOf } from "../pages/scenarios.tsx";
import { Badge, Button, Empty, Heading, Name } from "../ui/controls.tsx";
import { openDialog } from "../ui/dialog.tsx";
import { Entry } from "../ui/entry.tsx";
import { EAGER_POLL_MS, useEvent, useLive, useLoad } from "../ui/hooks.ts";
import { Problem } from "../ui/notices.tsx";
import { Panel } from "../ui/panel.tsx";
import { Buttons, commandsOf, Help, useKeys } from "./commands.tsx";
import { Lanes, Slider } from "./lanes.tsx";
import { MemoryPanel } from "./memory.tsx";
import { readMoment, type Moment } from "./moment.ts";
import { Console, Screen } from "./output.tsx";
import { useTravel, wholeOf, type Travel } from "./place.ts";
import { readLanes, type Lane } from "./processes.ts";
import { Disassembly, Registers } from "./processor.tsx";
import type { Span } from "./span.ts";
import { Syscalls } from "./syscalls.tsx";
import { hasAllResources, useTables } from "./tables.tsx";
import { View } from "./view.ts";

function useView(scenario: number): View {
  const [view] = useState(() => new View(scenario));
  useLayoutEffect(() => () => view.close(), []);
  useEvent(window, "pagehide", ({ persisted }: PageTransitionEvent) => {
    if (!persisted) view.close();
  });
  return view;
}

/** The last moment that was shown of another step. */
function useBefore(moment?: Moment): Moment | undefined {
  const seen = useRef<{ now?: Moment; before?: Moment }>({}).current;
  if (moment && seen.now?.position.step !== moment.position.step) seen.before = seen.now;
  seen.now = moment ?? seen.now;
  return seen.before;
}

function StepEntry({ travel, whole }: { travel: Travel; whole: Span }) {
  const enter = (text: string) => {
    const [, sign, digits = ""] = /^\s*([+-]?)(.*)$/.exec(text) ?? [];
    const number = parseCount(digits);
    if (number === undefined) return "Give a step such as 1,000, or a distance such as -50.";
    const step = sign ? travel.latest().step + (sign === "-" ? -number : number) : number;
    if (step < whole.from || step > whole.to) return `The steps go from ${count(whole.from)} to ${count(whole.to)}.`;
    travel.jump({ step });
    return undefined;
  };
  return <Entry label="Step" class="position" value={count(travel.place.step)} onEnter={enter} />;
}

function Status({ position, record, running }: { position: Position; record: Recording; running?: Lane }) {
  const isUser = position.privilege === (record.architecture === "aarch64" ? 0 : 3);
  return (
    <>
      <span class="mono" title="The guest's time since power-on">
        {(position.nanoseconds / 1e9).toFixed(9)} s
      </span>
      <Badge tone={isUser ? "good" : "busy"}>{isUser ? "User" : "Kernel"}</Badge>
      {running && (
        <span>
          <bdi>{running.name}</bdi> <span class="faint">{running.pid}</span>
        </span>
      )}
    </>
  );
}

const runningAt = ({ step, address_space: root }: Position, lanes?: Lane[]) =>
  lanes?.findLast((lane) => lane.address_space === root && lane.step <= step && step <= (lane.ended ?? step));

function Timeline({ scenario, record }: { scenario: Scenario; record: Recording }) {
  const [{ id }, whole] = [scenario, wholeOf(record)];
  const [view, travel] = [useView(id), useTravel(whole)];
  const { waitingFor, mayOpenView } = useTables(scenario, record);
  const { place } = travel;
  const [attempt, setAttempt] = useState(0);
  const {
    data: moment,
    error,
    isBusy,
  } = useLoad(
    async (superseded) => (mayOpenView ? view.run(superseded, () => readMoment(view, record, place)) : undefined),
    [place.step, place.cpu, place.memory, !!place.physical, mayOpenView, attempt],
  );
  const waiting = waitingFor("processes") || waitingFor("syscalls");
  const { data: lanes, error: lanesError } = useLoad(
    async () => (waiting ? undefined : readLanes(id)),
    [!waiting, attempt],
  );
  const { backwards, forwards, zooms } = commandsOf(id, whole, travel);
  const commands = [...backwards, ...forwards, ...zooms];
  useKeys(commands);

  const running = moment && runningAt(moment.position, lanes);
  const panel = { moment, before: useBefore(moment), isBusy, travel };
  const tools = (
    <>
      <div class="transport">
        <Buttons commands={backwards} />
        <StepEntry travel={travel} whole={whole} />
        <Buttons commands={forwards} />
      </div>
      <div class="status" aria-busy={isBusy}>
        {moment && <Status position={moment.position} record={record} running={running} />}
        {!moment && !error && "Opening the recording…"}
      </div>
      <Buttons commands={zooms} />
      <Button icon="keyboard" label="Keys and mouse" onClick={() => openDialog(<Help commands={commands} />)} />
    </>
  );
  return (
    <>
      {(error ?? lanesError) && (
        <div class="retry">
          <Problem error={error ?? lanesError} />
          <Button onClick={() => setAttempt(attempt + 1)}>Try again</Button>
        </div>
      )}
      <div class="panels" data-step={isBusy ? undefined : moment?.position.step}>
        <Panel title="Timeline" class="timeline" tools={tools}>
          <Lanes scenario={id} whole={whole} travel={travel} lanes={lanes} running={running} waiting={waiting} />
          <Slider scenario={id} whole={whole} travel={travel} lanes={lanes} />
        </Panel>
        <div class="tier">
          <Syscalls scenario={id} travel={travel} lanes={lanes ?? []} waiting={waitingFor("syscalls")} />
          <Disassembly {...panel} />
          <Registers {...panel} />
        </div>
        <div class="tier">
          <Console scenario={id} travel={travel} waiting={waitingFor("console")} />
          {record.has_screen && <Screen {...panel} />}
          <MemoryPanel {...panel} view={view} />
        </div>
      </div>
    </>
  );
}

export function ScenarioPage({ id }: { id: number }) {
  const { data: scenario, error } = useLive<Scenario>(`/scenarios/${id}`, (scenario) =>
    hasAllResources(scenario) ? Infinity : EAGER_POLL_MS,
  );
  if (!scenario) return <Problem error={error} />;
  const { record, description } = scenario;
  const about = (
    <span>
      {record && `${record.architecture} · ${counted(stepsOf(record), "step")}`}
      {record && description && " · "}
      {description && <Name text={description} />}
    </span>
  );
  return (
    <div class="workspace">
      <Heading title={scenario.name} parent={["Scenarios", "#/scenarios"]} about={about}>
        <ScenarioActions scenario={scenario} />
      </Heading>
      {record ? (
        <Timeline scenario={scenario} record={record} />
      ) : (
        <Empty icon="timeline" title="It has no record yet">
          Make one in a <a href="#/sessions">session</a>, and save it under this name.
        </Empty>
      )}
    </div>
  );
}
