/** Draws the lanes. There can be far more calls than pixels, so they come as counts until the zoom tells them apart. */

import { useLayoutEffect, useRef, useState } from "preact/hooks";
import type { Activity, Syscall } from "../api/types.ts";
import { useEvent } from "../ui/hooks.ts";
import { commandOf, endingOf, LANE_COLOURS, type Lane } from "./processes.ts";
import { fractionOf, ticks, type Span } from "./span.ts";

export const LANE_PX = 22;
export const TICK_SPACING_PX = 130;
const BAR_PX = 16;
const DARK = matchMedia("(prefers-color-scheme: dark)");

export interface Events {
  activity: Activity;
  /** Present if there are few enough. */
  calls?: Syscall[];
}

interface Surface {
  pen: CanvasRenderingContext2D;
  width: number;
  height: number;
  /** The value of one of the style sheet's variables. */
  style: (name: string) => string;
}

/** A canvas that `paint` fills anew when its size, the colour scheme or the inputs change. */
export function useCanvas(width: number, height: number, paint: (surface: Surface) => void, inputs: unknown[]) {
  const canvas = useRef<HTMLCanvasElement>(null);
  const [isDark, setDark] = useState(DARK.matches);
  useEvent(DARK, "change", () => setDark(DARK.matches));
  useLayoutEffect(() => {
    const pen = canvas.current?.getContext("2d");
    if (!pen) return;
    Object.assign(pen.canvas, { width: width * devicePixelRatio, height: height * devicePixelRatio });
    Object.assign(pen.canvas.style, { width: `${width}px`, height: `${height}px` });
    pen.scale(devicePixelRatio, devicePixelRatio);
    const styles = getComputedStyle(pen.canvas);
    paint({ pen, width, height, style: (name) => styles.getPropertyValue(`--${name}`) });
  }, [width, height, isDark, ...inputs]);
  return canvas;
}

/** One call must show beside a million, so heights are logarithmic. */
const weight = (calls: number, most: number) => 0.25 + (0.75 * Math.log(calls)) / Math.log(Math.max(most, 8));

export function paintOverview({ pen, width, height, style }: Surface, whole: Span, activity?: Activity) {
  if (!activity) return;
  const sums = new Map<number, number>();
  for (const [bucket, calls] of activity.lanes.flatMap(({ counts }) => counts)) {
    sums.set(bucket, (sums.get(bucket) ?? 0) + calls);
  }
  const most = Math.max(...sums.values());
  pen.fillStyle = style("faint");
  pen.globalAlpha = 0.6;
  for (const [bucket, calls] of sums) {
    const x = fractionOf(whole, activity.from + bucket * activity.steps_per_bucket) * width;
    pen.fillRect(Math.floor(x), height, 2, -weight(calls, most) * (height - 4));
  }
}

interface Scene {
  span: Span;
  lanes: Lane[];
  /** The top of the first lane. */
  top: number;
  events?: Events;
}

export function paintLanes({ pen, width, height, style }: Surface, { span, lanes, top, events }: Scene) {
  // Far beyond the edges, a canvas loses precision.
  const xOf = (step: number) => Math.max(-20, Math.min(width + 20, Math.round(fractionOf(span, step) * width)));
  const fill = (colour: string, alpha = 1) => Object.assign(pen, { fillStyle: style(colour), globalAlpha: alpha });
  const fits = (text: string, room: number) => room > 12 && pen.measureText(text).width + 8 < room;
  Object.assign(pen, { font: `10.5px ${style("mono")}`, textBaseline: "middle" });
  fill("line", 0.6);
  for (const { step } of ticks(span, width / TICK_SPACING_PX)) pen.fillRect(xOf(step), 0, 1, height);

  const counts = new Map(events?.activity.lanes.map((lane) => [lane.process, lane.counts]));
  const most = [...counts.values()].flat().reduce((most, [, calls]) => Math.max(most, calls), 1);

  lanes.forEach((lane, index) => {
    const y = top + index * LANE_PX + (LANE_PX - BAR_PX) / 2;
    const [middle, colour] = [y + BAR_PX / 2, `lane-${lane.process % LANE_COLOURS}`];
    const [start, end] = [xOf(lane.step), xOf(lane.ended ?? Infinity)];
    fill(colour, 0.16);
    pen.beginPath();
    pen.roundRect(start, y, Math.max(2, end - start), BAR_PX, 3);
    pen.fill();

    if (events?.calls) {
      const calls = events.calls.filter(({ process }) => process === lane.process);
      calls.forEach((call, index) => {
        const [x, next] = [xOf(call.step), xOf(calls[index + 1]?.step ?? lane.ended ?? Infinity)];
        fill(call.error ? "bad" : colour, 0.3);
        pen.fillRect(x, y, xOf(call.returned ?? call.step) - x, BAR_PX);
        pen.globalAlpha = 1;
        pen.fillRect(x, y, 1.5, BAR_PX);
        fill("text");
        const diamond = lane.executions.find(({ step }) => step > call.step)?.step ?? Infinity;
        if (fits(call.name, Math.min(next, xOf(diamond) - 4) - x)) pen.fillText(call.name, x + 5, middle + 0.5);
      });
    } else if (events) {
      const { from, steps_per_bucket: steps } = events.activity;
      for (const [bucket, calls, failed] of counts.get(lane.process) ?? []) {
        const x = xOf(from + bucket * steps);
        const [wide, high] = [Math.max(1, xOf(from + (bucket + 1) * steps) - x), weight(calls, most) * BAR_PX];
        fill(colour);
        pen.fillRect(x, y + BAR_PX, wide, -high);
        fill("bad");
        pen.fillRect(x, y + BAR_PX - high, wide, Math.ceil((high * failed) / calls));
      }
    }

    for (const x of lane.executions.map(({ step }) => xOf(step))) {
      const diamond = new Path2D(`M${x} ${middle - 4.5}l4.5 4.5-4.5 4.5-4.5-4.5z`);
      Object.assign(fill("text"), { strokeStyle: style("surface"), lineWidth: 2.5 }).stroke(diamond);
      pen.fill(diamond);
    }
    if (lane.ended !== null) {
      const hasFailed = lane.signal !== null || !!lane.exit_status;
      fill(hasFailed ? "bad" : "faint");
      pen.fillRect(end, y - 1, 2, BAR_PX + 2);
      if (fits(endingOf(lane), width - end)) pen.fillText(endingOf(lane), end + 8, middle + 0.5);
    }
    const command = lane.executions.length > 0 ? commandOf(lane).replace(/(?<=^.{48}).+/su, "…") : "";
    fill("faint");
    if (fits(command, start - 4)) pen.fillText(command, start - pen.measureText(command).width - 10, middle + 0.5);
  });
}
