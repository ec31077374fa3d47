import type { ComponentChildren } from "preact";
import { useState } from "preact/hooks";
import { Button } from "./controls.tsx";
import { useEvent } from "./hooks.ts";

interface Props {
  title: string;
  class?: string;
  tools?: ComponentChildren;
  /** What it shows is about to be replaced. */
  isBusy?: boolean;
  children: ComponentChildren;
}

/** A titled part of a workspace, which can be enlarged over the others. */
export function Panel({ title, class: kind = "", tools, isBusy, children }: Props) {
  const [isLarge, setLarge] = useState(false);
  useEvent(isLarge ? window : null, "keydown", (event: KeyboardEvent) => {
    if (event.key === "Escape") setLarge(false);
  });
  return (
    <section class={`panel ${kind} ${isLarge ? "large" : ""}`} aria-label={title} aria-busy={isBusy}>
      <header>
        <h2>{title}</h2>
        <div class="tools">{tools}</div>
        <Button
          icon={isLarge ? "shrink" : "expand"}
          label={isLarge ? "Restore" : "Enlarge"}
          onClick={() => setLarge(!isLarge)}
        />
      </header>
      <div class="body">{children}</div>
    </section>
  );
}
