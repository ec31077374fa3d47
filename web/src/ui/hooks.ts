import type { RefObject } from "preact";
import { useLayoutEffect, useRef, useState } from "preact/hooks";
import { get, server } from "../api/http.ts";

export interface Loaded<T> {
  data?: T;
  error?: unknown;
  /** The data and the error belong to earlier inputs. */
  isBusy: boolean;
}

/** A box that holds what the latest render had, for callbacks that outlive it. */
export function useLatest<T>(value: T): { readonly current: T } {
  const box = useRef(value);
  box.current = value;
  return box;
}

export function useEvent(target: EventTarget | null, type: string, listener: (event: never) => void) {
  const latest = useLatest(listener);
  useLayoutEffect(() => {
    const relay = (event: Event) => latest.current(event as never);
    target?.addEventListener(type, relay, { passive: false });
    return () => target?.removeEventListener(type, relay);
  }, [target, type]);
}

/**
 * Loads whenever the inputs change, one load at a time. Of the inputs that pass meanwhile only the last are loaded, and
 * the answer to any others is dropped. A new `round` loads the same inputs again.
 */
export function useLoad<T>(load: (superseded: AbortSignal) => Promise<T>, inputs: unknown[], round = 0): Loaded<T> {
  const key = JSON.stringify(inputs);
  const [state, setState] = useState<{ key?: string; data?: T; error?: unknown }>({});
  const queue = useRef(Promise.resolve());
  useLayoutEffect(() => {
    const superseded = new AbortController();
    const { signal } = superseded;
    const run = async () => {
      signal.throwIfAborted();
      const data = await load(signal);
      if (!signal.aborted) setState({ key, data });
    };
    queue.current = queue.current.then(run).catch((error: unknown) => {
      if (!signal.aborted) setState((old) => ({ key, error, data: old.key === key ? old.data : undefined }));
    });
    return () => superseded.abort();
  }, [key, round]);
  return { data: state.data, error: state.error, isBusy: state.key !== key };
}

const USUAL_POLL_MS = 3000;
export const EAGER_POLL_MS = 500;

/** What the server has at `path`, kept up to date while the page is in view. */
export function useLive<T>(path: string, pollMs: (data: T) => number = () => USUAL_POLL_MS): Loaded<T> {
  const [round, setRound] = useState(0);
  const again = () => {
    if (!document.hidden) setRound((round) => round + 1);
  };
  const loaded = useLoad(() => get<T>(path), [path], round);
  useEvent(server, "change", again);
  useEvent(document, "visibilitychange", again);
  useLayoutEffect(() => {
    const delay = loaded.data === undefined || loaded.error ? USUAL_POLL_MS : pollMs(loaded.data);
    const timer = Number.isFinite(delay) ? setTimeout(again, delay) : undefined;
    return () => clearTimeout(timer);
  }, [loaded.data, loaded.error]);
  return loaded;
}

export function useSize(element: RefObject<HTMLElement | null>) {
  const [size, setSize] = useState({ width: 0, height: 0 });
  useLayoutEffect(() => {
    const target = element.current;
    if (!target) return undefined;
    const measure = () => setSize({ width: target.clientWidth, height: target.clientHeight });
    const observer = new ResizeObserver(measure);
    observer.observe(target);
    measure();
    return () => observer.disconnect();
  }, []);
  return size;
}

export function useTitle(title: string) {
  useLayoutEffect(() => {
    document.title = `${title} · retake`;
  }, [title]);
}
