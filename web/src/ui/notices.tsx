import { useEffect, useState } from "preact/hooks";
import { visible } from "../format.ts";
import { Icon } from "./icon.tsx";

interface Notice {
  text: string;
  isError: boolean;
}

const SHOWN_MS = 4000;
const MAX_SHOWN = 4;
let show: ((notice: Notice) => void) | undefined;

export const messageOf = (error: unknown) => visible(error instanceof Error ? error.message : String(error));

export const announce = (text: string) => show?.({ text: visible(text), isError: false });

/** An error stays until it is dismissed. */
export const complain = (error: unknown) => show?.({ text: messageOf(error), isError: true });

export function Notices() {
  const [notices, setNotices] = useState<Notice[]>([]);
  const dismiss = (notice: Notice) => setNotices((all) => all.filter((other) => other !== notice));
  useEffect(() => {
    show = (notice) => {
      setNotices((all) => [...all.filter(({ text }) => text !== notice.text), notice].slice(-MAX_SHOWN));
      if (!notice.isError) setTimeout(() => dismiss(notice), SHOWN_MS);
    };
  }, []);
  return (
    <div class="notices" aria-live="polite">
      {notices.map((notice) => (
        <div
          key={notice.text}
          class={notice.isError ? "notice bad" : "notice"}
          role={notice.isError ? "alert" : "status"}
        >
          <span>{notice.text}</span>
          <button class="quiet" aria-label="Dismiss" onClick={() => dismiss(notice)}>
            <Icon name="close" />
          </button>
        </div>
      ))}
    </div>
  );
}

export function Problem({ error }: { error: unknown }) {
  return error == null ? null : (
    <p class="problem" role="alert">
      {messageOf(error)}
    </p>
  );
}
