import { size } from "../format.ts";
import { queryString } from "../route.ts";
import { apiUrl, csrfHeader, get, refusal, server, unreachable } from "./http.ts";
import type { StoredFile } from "./types.ts";

const warnBeforeLeaving = (event: Event) => event.preventDefault();
let active = 0;

/** A file on its way to the server. It has the event `progress`. */
export class Upload extends EventTarget {
  sent = 0;
  /** Undefined if it is cancelled. */
  readonly stored: Promise<StoredFile | undefined>;
  /** fetch cannot tell of an upload's progress. */
  readonly #request = new XMLHttpRequest();
  #isCancelled = false;

  constructor(readonly file: File) {
    super();
    active += 1;
    addEventListener("beforeunload", warnBeforeLeaving);
    this.stored = this.#send().finally(() => {
      if (--active === 0) removeEventListener("beforeunload", warnBeforeLeaving);
      server.dispatchEvent(new Event("change"));
    });
  }

  cancel() {
    this.#isCancelled = true;
    this.#request.abort();
  }

  async #send(): Promise<StoredFile | undefined> {
    const [{ file }, request] = [this, this.#request];
    // A browser that is refused in mid-upload reports only a broken connection.
    const limit = (await get<{ limits: { upload_bytes: number } }>("/server")).limits.upload_bytes;
    if (file.size > limit) throw new Error(`${file.name} has ${size(file.size)}; the server takes ${size(limit)}.`);
    const head = await file
      .slice(0, 1)
      .arrayBuffer()
      .catch(() => null);
    if (!head) throw new Error(`${file.name} cannot be read. Is it a folder?`);
    if (this.#isCancelled) return undefined;

    request.open("POST", location.origin + apiUrl(`/files${queryString({ name: file.name })}`));
    request.setRequestHeader(...csrfHeader());
    request.upload.onprogress = ({ loaded }) => {
      this.sent = loaded;
      this.dispatchEvent(new Event("progress"));
    };
    return new Promise((resolve, reject) => {
      request.onabort = () => resolve(undefined);
      request.onerror = () => reject(unreachable());
      request.onload = () => {
        if (request.status === 200) resolve(JSON.parse(request.responseText) as StoredFile);
        else reject(refusal(request.status, request.responseText));
      };
      request.send(file);
    });
  }
}
