import { useLayoutEffect, useRef, useState } from "preact/hooks";
import type { Recording } from "../api/types.ts";
import { clamp, parseCount } from "../format.ts";
import { currentRoute, queryString } from "../route.ts";
import { useEvent } from "../ui/hooks.ts";
import { fitted, type Span } from "./span.ts";

/** What a timeline shows. Each member is a parameter of its URL. */
export interface Place {
  step: number;
  /** The steps that the lanes are zoomed in to. */
  from?: number;
  to?: number;
  /** Otherwise, the processor whose turn it is. */
  cpu?: number;
  /** An expression for the address that the memory panel starts at. */
  memory?: string;
  physical?: boolean;
  /** The address of the selected byte. */
  byte?: string;
  /** These filter the system calls. */
  process?: number;
  search?: string;
  failed?: boolean;
}

export interface Travel {
  place: Place;
  /** The place after the latest move, which may not be drawn yet. */
  latest: () => Place;
  move: (changes: Partial<Place>) => void;
  /** A move that the browser's Back button undoes. */
  jump: (changes: Partial<Place>) => void;
}

/** Browsers limit how often a page may rewrite its URL. */
const URL_DELAY_MS = 150;

export const wholeOf = (record: Recording): Span => ({ from: record.first_step, to: record.last_step });

function bounded(place: Place, whole: Span): Place {
  const { from, to } = fitted({ from: place.from ?? whole.from, to: place.to ?? whole.to }, whole);
  const zoom = from === whole.from && to === whole.to ? { from: undefined, to: undefined } : { from, to };
  return { ...place, ...zoom, step: clamp(place.step, whole.from, whole.to) };
}

function fromUrl(whole: Span): Place {
  const { query } = currentRoute();
  const text = (name: string) => query.get(name) ?? undefined;
  const number = (name: string) => parseCount(text(name) ?? "");
  const isOn = (name: string) => query.has(name) && !/^(0|false|no|off)$/i.test(query.get(name) ?? "");
  const place = {
    step: text("step") === "end" ? whole.to : (number("step") ?? whole.from),
    from: number("from"),
    to: number("to"),
    cpu: number("cpu"),
    memory: text("memory"),
    physical: isOn("physical"),
    byte: /^0x[\da-f]{1,16}$/i.exec(text("byte") ?? "")?.[0],
    process: number("process"),
    search: text("search"),
    failed: isOn("failed"),
  };
  return bounded(place, whole);
}

export function useTravel(whole: Span): Travel {
  const [place, setPlace] = useState(() => fromUrl(whole));
  const [page] = useState(() => currentRoute().path.join("/"));
  const [latest, timer] = [useRef(place), useRef<number | undefined>(undefined)];
  const isHere = () => currentRoute().path.join("/") === page;
  const write = (method: "replaceState" | "pushState") => {
    clearTimeout(timer.current);
    if (isHere()) history[method](null, "", `#/${page}${queryString({ ...latest.current })}`);
  };

  const apply = (changes: Partial<Place>) => {
    const next = bounded({ ...latest.current, ...changes }, whole);
    const { step, from = whole.from, to = whole.to } = next;
    // Zoomed lanes follow a position that leaves them.
    const shift = "step" in changes && (step < from || step > to) ? step - Math.round((from + to) / 2) : 0;
    latest.current = bounded({ ...next, from: from + shift, to: to + shift }, whole);
    setPlace(latest.current);
  };

  useEvent(window, "hashchange", () => {
    clearTimeout(timer.current);
    if (isHere()) setPlace((latest.current = fromUrl(whole)));
  });
  useLayoutEffect(() => () => clearTimeout(timer.current), []);

  return {
    place,
    latest: () => latest.current,
    move(changes) {
      apply(changes);
      clearTimeout(timer.current);
      timer.current = setTimeout(() => write("replaceState"), URL_DELAY_MS);
    },
    jump(changes) {
      write("replaceState");
      apply(changes);
      write("pushState");
    },
  };
}
