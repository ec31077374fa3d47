import type { ComponentChildren } from "preact";
import { useLayoutEffect, useMemo, useRef, useState } from "preact/hooks";
import { get } from "../api/http.ts";
import type { Activity } from "../api/types.ts";
import { clamp, count, counted, visible } from "../format.ts";
import { queryString } from "../route.ts";
import { Empty } from "../ui/controls.tsx";
import { useEvent, useLoad, useSize } from "../ui/hooks.ts";
import { Problem } from "../ui/notices.tsx";
import { describeCall } from "./call.tsx";
import { LANE_PX, paintLanes, paintOverview, TICK_SPACING_PX, useCanvas, type Events } from "./paint.ts";
import type { Place, Travel } from "./place.ts";
import { commandOf, endingOf, LANE_COLOURS, type Lane } from "./processes.ts";
import { fractionOf, lengthOf, stepAt, ticks, zoomed, type Span } from "./span.ts";
import { readCalls } from "./syscalls.tsx";

const BUCKET_PX = 2;
const MAX_BUCKETS = 2000;
const MAX_SINGLE_CALLS = 1000;
/** How near a click must be to an event to mean it. */
const SNAP_PX = 4;
const MAX_INDENT = 6;

interface Props {
  scenario: number;
  whole: Span;
  travel: Travel;
  /** Undefined until the tables are made. */
  lanes?: Lane[];
}

export const spanOf = ({ from, to }: Place, whole: Span): Span => ({ from: from ?? whole.from, to: to ?? whole.to });

const percent = (fraction: number) => `${100 * fraction}%`;

const extentOf = (span: Span, { from, to }: Span) => ({
  left: percent(fractionOf(span, Math.min(from, to))),
  width: percent(Math.abs(to - from) / lengthOf(span)),
});

function readActivity(scenario: number, { from, to }: Span, width: number) {
  const buckets = clamp(Math.round(width / BUCKET_PX), 1, MAX_BUCKETS);
  return get<Activity>(`/scenarios/${scenario}/activity${queryString({ from, to: to + 1, buckets })}`);
}

async function readEvents(scenario: number, span: Span, width: number): Promise<Events> {
  const activity = await readActivity(scenario, span, width);
  const total = activity.lanes.flatMap(({ counts }) => counts).reduce((sum, [, calls]) => sum + calls, 0);
  if (total > MAX_SINGLE_CALLS) return { activity };
  const range = { from: span.from, to: span.to + 1, limit: MAX_SINGLE_CALLS };
  return { activity, calls: (await readCalls(scenario, range)).items };
}

/** The event of a lane that is within `reach` of a step, or else the step itself. */
function eventNear(step: number, reach: number, lane?: Lane, events?: Events): { step: number; text?: string } {
  if (!lane) return { step };
  const calls = events?.calls?.filter(({ process }) => process === lane.process) ?? [];
  const [nearest] = [
    ...lane.executions.map(({ step, program }) => ({ step, text: () => `starts ${visible(program)}` })),
    ...calls.map((call) => ({ step: call.step, text: () => describeCall(call) })),
    ...(lane.ended === null ? [] : [{ step: lane.ended, text: () => endingOf(lane) }]),
  ].sort((one, other) => Math.abs(one.step - step) - Math.abs(other.step - step));
  if (nearest && Math.abs(nearest.step - step) <= reach) return { step: nearest.step, text: nearest.text() };
  if (!events || events.calls) return { step };
  const { from, steps_per_bucket: steps, lanes } = events.activity;
  const counts = lanes.find(({ process }) => process === lane.process)?.counts;
  const here = counts?.find(([bucket]) => bucket === Math.floor((step - from) / steps));
  return { step, text: here && counted(here[1], "system call") + (here[2] ? `, ${count(here[2])} failed` : "") };
}

function Label({ lane, travel, whole, isRunning }: { lane: Lane; travel: Travel; whole: Span; isRunning: boolean }) {
  const isChosen = travel.place.process === lane.process;
  const margin = ((lane.ended ?? whole.to) - lane.step) / 20;
  return (
    <button
      class={`label lane-${lane.process % LANE_COLOURS} ${isRunning ? "running" : ""}`}
      style={{ paddingLeft: `${12 + 10 * Math.min(lane.depth, MAX_INDENT)}px` }}
      aria-pressed={isChosen}
      title={`${commandOf(lane) || lane.name}\nClick to list only its calls, or double-click to zoom in on it.`}
      onClick={() => travel.move({ process: isChosen ? undefined : lane.process })}
      onDblClick={() => travel.jump({ from: lane.step - margin, to: (lane.ended ?? whole.to) + margin })}
    >
      <bdi>{lane.name}</bdi> <span class="faint">{lane.pid}</span>
    </button>
  );
}

export function Lanes(props: Props & { running?: Lane; waiting: ComponentChildren }) {
  const { scenario, whole, travel, lanes: all } = props;
  const span = spanOf(travel.place, whole);
  const [scroller, plot] = [useRef<HTMLDivElement>(null), useRef<HTMLDivElement>(null)];
  const [{ width }, { height }] = [useSize(plot), useSize(scroller)];
  const [scrolled, setScrolled] = useState(0);
  const [hover, setHover] = useState<{ x: number; y: number; step: number; text?: string }>();
  const [marked, setMarked] = useState<Span>();

  const {
    data: events,
    error,
    isBusy,
  } = useLoad(async () => (all && width > 0 ? readEvents(scenario, span, width) : undefined), [span, width, !all]);
  const alive = useMemo(
    () => all?.filter(({ step, ended }) => step <= span.to && (ended ?? Infinity) >= span.from) ?? [],
    [all, span.from, span.to],
  );
  const first = Math.floor(scrolled / LANE_PX);
  const lanes = alive.slice(first, first + Math.ceil(height / LANE_PX) + 1);
  const top = first * LANE_PX - scrolled;
  const canvas = useCanvas(width, height, (surface) => paintLanes(surface, { span, lanes, top, events }), [
    alive,
    scrolled,
    events,
  ]);

  useLayoutEffect(() => {
    const y = (props.running ? alive.indexOf(props.running) : -1) * LANE_PX;
    if (y >= 0) scroller.current?.scrollTo(0, clamp(scrolled, y + LANE_PX - height, y));
  }, [props.running]);

  const pointedAt = ({ clientX, clientY }: MouseEvent, within = span) => {
    const [box, list] = [plot.current?.getBoundingClientRect(), scroller.current?.getBoundingClientRect()];
    const x = clamp(clientX - (box?.left ?? 0), 0, width);
    const lane = alive[Math.floor((clientY - (list?.top ?? 0) + scrolled) / LANE_PX)];
    const isOnRuler = clientY < (list?.top ?? 0);
    return { x, y: clientY - (box?.top ?? 0), step: stepAt(within, x / width), lane: isOnRuler ? undefined : lane };
  };
  const snapped = (event: MouseEvent) => {
    const point = pointedAt(event);
    const near = eventNear(point.step, (SNAP_PX * lengthOf(span)) / width, point.lane, events);
    return { ...point, ...near };
  };

  useEvent(plot.current, "wheel", (event: WheelEvent) => {
    const now = spanOf(travel.latest(), whole);
    const pixels = event.deltaMode === WheelEvent.DOM_DELTA_PIXEL ? 1 : LANE_PX;
    const [across, down] = [event.deltaX * pixels, event.deltaY * pixels];
    const { step, y } = pointedAt(event, now);
    event.preventDefault();
    setHover(undefined);
    if (event.shiftKey || Math.abs(across) > Math.abs(down)) {
      const shift = Math.sign(across || down) * Math.ceil((Math.abs(across || down) / width) * lengthOf(now));
      travel.move({ from: now.from + shift, to: now.to + shift });
    } else if (
      event.ctrlKey ||
      event.metaKey ||
      y < (scroller.current?.offsetTop ?? 0) ||
      alive.length * LANE_PX <= height
    ) {
      travel.move(zoomed(now, 2 ** (-down / 200), step));
    } else {
      scroller.current?.scrollBy(0, down);
    }
  });

  return (
    <div class="lanes" aria-busy={isBusy}>
      <div class="ruler faint">{all && counted(alive.length, "process", "processes")}</div>
      <div ref={scroller} class="rows" onScroll={({ currentTarget }) => setScrolled(currentTarget.scrollTop)}>
        <div style={{ height: `${alive.length * LANE_PX}px`, paddingTop: `${first * LANE_PX}px` }}>
          {lanes.map((lane) => (
            <Label key={lane.process} lane={lane} travel={travel} whole={whole} isRunning={lane === props.running} />
          ))}
        </div>
      </div>
      <div
        ref={plot}
        class="plot"
        role="img"
        aria-label="Lanes"
        onPointerDown={(event) => {
          if (event.button !== 0) return;
          event.currentTarget.setPointerCapture(event.pointerId);
          const { step } = snapped(event);
          if (event.shiftKey) setMarked({ from: step, to: step });
          else travel.jump({ step });
        }}
        onPointerMove={(event) => {
          const isDragging = event.currentTarget.hasPointerCapture(event.pointerId);
          const point = isDragging ? pointedAt(event) : snapped(event);
          setHover(point);
          if (marked) setMarked({ ...marked, to: point.step });
          else if (isDragging && event.movementX !== 0) travel.move({ step: point.step });
        }}
        onLostPointerCapture={() => {
          const { from, to } = marked ?? span;
          if (marked && from !== to) travel.jump({ from: Math.min(from, to), to: Math.max(from, to) });
          setMarked(undefined);
        }}
        onPointerLeave={() => setHover(undefined)}
      >
        <div class="ruler faint mono">
          {ticks(span, width / TICK_SPACING_PX).map(({ step, label }) => (
            <span key={step} style={{ left: percent(fractionOf(span, step)) }}>
              {label}
            </span>
          ))}
        </div>
        <canvas ref={canvas} />
        {marked && <div class="marked" style={extentOf(span, marked)} />}
        {travel.place.step >= span.from && travel.place.step <= span.to && (
          <div class="playhead" style={{ left: percent(fractionOf(span, travel.place.step)) }} />
        )}
        {hover && (
          <div class={`hover ${hover.x > width / 2 ? "leftwards" : ""}`} style={{ left: `${hover.x}px` }}>
            <div class="mono" style={{ top: `${hover.y + 14}px` }}>
              <span class="faint">{count(hover.step)}</span> {hover.text}
            </div>
          </div>
        )}
      </div>
      <div class="message">
        {props.waiting}
        <Problem error={error} />
        {all?.length === 0 && <Empty>No Linux process runs in this recording.</Empty>}
      </div>
    </div>
  );
}

/** It spans the whole recording, whatever the zoom. */
export function Slider({ scenario, whole, travel, lanes }: Props) {
  const track = useRef<HTMLDivElement>(null);
  const { width, height } = useSize(track);
  const { data } = useLoad(async () => lanes && readActivity(scenario, whole, width), [width, !lanes]);
  const canvas = useCanvas(width, height, (surface) => paintOverview(surface, whole, data), [data]);
  const { step, from } = travel.place;
  return (
    <div ref={track} class="slider">
      <canvas ref={canvas} />
      {from !== undefined && <div class="marked" style={extentOf(whole, spanOf(travel.place, whole))} />}
      <input
        type="range"
        aria-label="Position"
        aria-valuetext={`Step ${count(step)}`}
        min={whole.from}
        max={whole.to}
        value={step}
        onInput={({ currentTarget }) => travel.move({ step: currentTarget.valueAsNumber })}
      />
    </div>
  );
}
