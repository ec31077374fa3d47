import { clamp } from "../format.ts";

/** A stretch of steps. */
export interface Span {
  from: number;
  to: number;
}

const MIN_STEPS = 16;

export const lengthOf = ({ from, to }: Span) => Math.max(1, to - from);

/** Where a step lies, from 0 to 1. */
export const fractionOf = (span: Span, step: number) => (step - span.from) / lengthOf(span);

export const stepAt = (span: Span, fraction: number) => Math.round(span.from + fraction * lengthOf(span));

/** Moves a span into `whole`, keeping its length if it can. */
export function fitted(span: Span, whole: Span): Span {
  const length = Math.min(Math.max(Math.round(span.to - span.from), MIN_STEPS), whole.to - whole.from);
  const from = clamp(Math.round(span.from), whole.from, whole.to - length);
  return { from, to: from + length };
}

/** Magnifies by `factor`, leaving the step `pivot` where it is. */
export function zoomed(span: Span, factor: number, pivot: number): Span {
  const scaled = lengthOf(span) / factor;
  const length = factor < 1 ? Math.ceil(scaled) : Math.max(MIN_STEPS, Math.floor(scaled));
  const from = Math.round(pivot - fractionOf(span, pivot) * length);
  return { from, to: from + length };
}

/** Round steps within a span, about `wanted` of them at most. */
export function ticks(span: Span, wanted: number): { step: number; label: string }[] {
  const rough = Math.max(1, lengthOf(span) / Math.max(1, wanted));
  const power = 10 ** Math.floor(Math.log10(rough));
  const interval = ([1, 2, 5].find((factor) => factor * power >= rough) ?? 10) * power;
  const [size, unit] = interval >= 1e8 ? [1e9, " G"] : interval >= 1e5 ? [1e6, " M"] : [1, ""];
  const first = Math.ceil(span.from / interval);
  return Array.from({ length: Math.floor(span.to / interval) - first + 1 }, (_, index) => {
    const step = (first + index) * interval;
    return { step, label: step === 0 ? "0" : (step / size).toLocaleString("en-US") + unit };
  });
}
