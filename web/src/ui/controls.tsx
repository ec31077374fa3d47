import type { ComponentChildren } from "preact";
import { useState } from "preact/hooks";
import { apiUrl } from "../api/http.ts";
import { ago, visible } from "../format.ts";
import { useTitle } from "./hooks.ts";
import { Icon, type IconName } from "./icon.tsx";
import { complain } from "./notices.tsx";

interface ButtonProps {
  icon?: IconName;
  /** Names a button that has only an icon. */
  label?: string;
  keys?: string;
  kind?: "primary" | "danger" | "quiet";
  disabled?: boolean;
  /** While a promise is pending the button takes no more clicks, and a rejection is shown. */
  onClick: () => unknown;
  children?: ComponentChildren;
}

export function Button({ icon, label, keys, kind, disabled, onClick, children }: ButtonProps) {
  const [isBusy, setBusy] = useState(false);
  const click = () => {
    const work = isBusy ? undefined : onClick();
    if (!(work instanceof Promise)) return;
    setBusy(true);
    void work.catch(complain).finally(() => setBusy(false));
  };
  return (
    <button
      type="button"
      class={kind ?? (children ? undefined : "quiet")}
      aria-label={label}
      aria-busy={isBusy}
      title={keys ? `${label ?? ""} (${keys})` : label}
      disabled={disabled}
      onClick={click}
    >
      {icon && <Icon name={icon} />}
      {children}
    </button>
  );
}

export function Download({ path, label }: { path: string; label: string }) {
  return (
    <a class="button quiet" href={apiUrl(path)} download aria-label={label} title={label}>
      <Icon name="download" />
    </a>
  );
}

/** Text from a user or a guest, which cannot reorder the text around it. */
export const Name = ({ text }: { text: string }) => <bdi>{visible(text)}</bdi>;

export function Time({ at }: { at: number }) {
  const date = new Date(at * 1000);
  return (
    <time class="faint" dateTime={date.toISOString()} title={date.toLocaleString()}>
      {ago(at)}
    </time>
  );
}

export type Tone = "good" | "bad" | "busy" | "idle" | "live";

export function Badge({ tone, children }: { tone: Tone; children: ComponentChildren }) {
  return <span class={`badge ${tone}`}>{children}</span>;
}

export function Empty({ icon, title, children }: { icon?: IconName; title?: string; children?: ComponentChildren }) {
  return (
    <div class="empty">
      {icon && <Icon name={icon} />}
      {title && <h3>{title}</h3>}
      {children && <p>{children}</p>}
    </div>
  );
}

export function Search(props: { label: string; value: string; onChange: (text: string) => void }) {
  return (
    <label class="search">
      <Icon name="search" />
      <input
        type="search"
        aria-label={props.label}
        placeholder={props.label}
        spellcheck={false}
        value={props.value}
        onInput={(event) => props.onChange(event.currentTarget.value)}
      />
    </label>
  );
}

interface HeadingProps {
  title: string;
  parent?: [name: string, href: string];
  about?: ComponentChildren;
  children?: ComponentChildren;
}

export function Heading({ title, parent, about, children }: HeadingProps) {
  useTitle(visible(title));
  return (
    <header class="heading">
      {parent && (
        <a class="parent" href={parent[1]}>
          <Name text={parent[0]} />
        </a>
      )}
      <h1 title={visible(title)}>
        <Name text={title} />
      </h1>
      {about && <div class="about">{about}</div>}
      <div class="actions">{children}</div>
    </header>
  );
}
