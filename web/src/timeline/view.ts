import { ask, hasStatus, send } from "../api/http.ts";

/** Work that is shorter than this is left to finish, even if nobody wants its answer. */
const CANCEL_AFTER_MS = 80;

/** This page's own replay of a scenario, on the server. It has one position, so jobs take turns. */
export class View {
  #id?: number;
  #queue: Promise<unknown> = Promise.resolve();
  #isClosed = false;

  constructor(private readonly scenario: number) {}

  /** Runs `job` after the earlier ones, and interrupts it if it is `unwanted`. A job starts with a seek of its own. */
  run<T>(unwanted: AbortSignal, job: () => Promise<T>): Promise<T> {
    const attempt = async () => {
      unwanted.throwIfAborted();
      this.#id ??= (await ask<{ id: number }>("POST", `/scenarios/${this.scenario}/views`, {})).id;
      if (this.#isClosed) this.close();
      unwanted.throwIfAborted();
      return this.#interruptible(unwanted, job);
    };
    const reopen = (error: unknown) => {
      // The server forgets its views when it restarts.
      if (!hasStatus(error, 404)) throw error;
      this.#id = undefined;
      return attempt();
    };
    const outcome = this.#queue.then(() => attempt().catch(reopen));
    this.#queue = outcome.catch(() => undefined);
    return outcome;
  }

  call<T>(command: string, body: object): Promise<T> {
    return ask<T>("POST", this.#path(`/${command}`), body);
  }

  async screen(): Promise<ImageBitmap> {
    return createImageBitmap(await (await send("GET", this.#path("/screen.png"))).blob());
  }

  close() {
    this.#isClosed = true;
    if (this.#id !== undefined) send("DELETE", this.#path(""), undefined, true).catch(() => undefined);
  }

  #path = (rest: string) => `/views/${this.#id ?? 0}${rest}`;

  async #interruptible<T>(unwanted: AbortSignal, job: () => Promise<T>): Promise<T> {
    let cancelling: Promise<unknown> = Promise.resolve();
    const timer = setInterval(() => {
      if (unwanted.aborted) cancelling = Promise.allSettled([cancelling, this.call("cancel", {})]);
    }, CANCEL_AFTER_MS);
    try {
      return await job();
    } finally {
      clearInterval(timer);
      // Or it could hit the next job.
      await cancelling;
    }
  }
}
