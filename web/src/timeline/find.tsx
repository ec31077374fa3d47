import { useLayoutEffect, useState } from "preact/hooks";
import { counted, toHex } from "../format.ts";
import { Dialog, Field, useCloseDialog, Values } from "../ui/dialog.tsx";
import { Problem } from "../ui/notices.tsx";
import type { Travel } from "./place.ts";
import type { View } from "./view.ts";

const MAX_MATCHES = 200;
/** No board has RAM above this. */
const PHYSICAL_BYTES = 2 ** 37;

const ENCODINGS: Record<string, (text: string) => string> = {
  Text: (text) => toHex(new TextEncoder().encode(text)),
  "UTF-16": (text) => toHex(new Uint8Array(Uint16Array.from(text.split(""), (unit) => unit.charCodeAt(0)).buffer)),
  "Hex bytes": (text) => {
    const digits = text.replace(/0x|\\x|[\s,:-]/gi, "");
    if (!/^([\da-f]{2})+$/i.test(digits)) throw new Error("Give two hexadecimal digits for each byte.");
    return digits;
  },
};

async function search(view: View, step: number, bytes: string, unwanted: AbortSignal) {
  await view.call("seek", { step });
  const matches: string[] = [];
  for (let address: string | null = "0x0"; address !== null && matches.length < MAX_MATCHES;) {
    unwanted.throwIfAborted();
    const range: object = { address, size: PHYSICAL_BYTES - Number(address), physical: true };
    const limit = MAX_MATCHES - matches.length;
    const found = await view.call<{ matches: string[]; next: string | null }>("search", { ...range, bytes, limit });
    matches.push(...found.matches);
    address = found.next;
  }
  return matches;
}

export function Find({ view, travel }: { view: View; travel: Travel }) {
  const close = useCloseDialog();
  const [{ matches, error, isBusy }, setState] = useState<{ matches?: string[]; error?: unknown; isBusy?: true }>({});
  const [closed] = useState(() => new AbortController());
  useLayoutEffect(() => () => closed.abort(), []);
  const find = async (form: HTMLFormElement) => {
    setState({ isBusy: true });
    const encode = ENCODINGS[new Values(form).text("encoding") ?? ""];
    const bytes = encode?.(form.querySelector("input")?.value ?? "") ?? "";
    setState({
      matches: await view.run(closed.signal, () => search(view, travel.latest().step, bytes, closed.signal)),
    });
  };
  const show = (address: string) => {
    travel.jump({ memory: address, byte: address, physical: true });
    close();
  };
  return (
    <Dialog title="Find in memory">
      <form
        class="find"
        onSubmit={(event) => {
          event.preventDefault();
          find(event.currentTarget).catch((error: unknown) => setState({ error }));
        }}
      >
        <Field label="What" name="bytes" class="mono" required hint="All of RAM is searched, as it is at this step." />
        <select name="encoding" aria-label="Encoding">
          {Object.keys(ENCODINGS).map((name) => (
            <option>{name}</option>
          ))}
        </select>
        <button class="primary" aria-busy={isBusy}>
          Find
        </button>
      </form>
      <Problem error={error} />
      {matches && (
        <p role="status">
          {matches.length === MAX_MATCHES && "The first "}
          {counted(matches.length, "match", "matches")}
        </p>
      )}
      <div class="matches mono">
        {matches?.map((address) => (
          <button key={address} class="link" onClick={() => show(address)}>
            {address}
          </button>
        ))}
      </div>
    </Dialog>
  );
}
