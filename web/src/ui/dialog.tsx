import { createContext, render, type ComponentChildren, type InputHTMLAttributes } from "preact";
import { useContext, useId, useLayoutEffect, useRef, useState } from "preact/hooks";
import { ApiError, change } from "../api/http.ts";
import { Button, Name } from "./controls.tsx";
import { messageOf, Problem } from "./notices.tsx";

const Close = createContext<() => void>(() => undefined);
const Refusal = createContext<unknown>(null);

export function openDialog(content: ComponentChildren) {
  const dialog = document.body.appendChild(document.createElement("dialog"));
  const close = () => dialog.close();
  addEventListener("hashchange", close);
  dialog.addEventListener("close", () => {
    removeEventListener("hashchange", close);
    render(null, dialog);
    dialog.remove();
  });
  render(<Close.Provider value={close}>{content}</Close.Provider>, dialog);
  dialog.ariaLabel = dialog.querySelector("h2")?.textContent ?? null;
  dialog.showModal();
  dialog.querySelector<HTMLElement>("input, footer button")?.focus();
}

export const useCloseDialog = () => useContext(Close);

export function Dialog({ title, children }: { title: string; children: ComponentChildren }) {
  const close = useCloseDialog();
  return (
    <>
      <header>
        <h2>{title}</h2>
        <Button icon="close" label="Close" onClick={close} />
      </header>
      {children}
    </>
  );
}

/** What a form holds. An empty field is undefined, which leaves it out of a request. */
export class Values {
  readonly #data: FormData;

  constructor(form: HTMLFormElement) {
    this.#data = new FormData(form);
  }

  text(name: string): string | undefined {
    const value = this.#data.get(name);
    return (typeof value === "string" && value.trim()) || undefined;
  }

  numbers = (name: string) => this.#data.getAll(name).filter(Boolean).map(Number);
  number = (name: string) => this.numbers(name)[0];
  flag = (name: string) => this.#data.has(name);
}

interface FormProps {
  title: string;
  submit: string;
  isDangerous?: boolean;
  onSubmit: (values: Values) => Promise<unknown>;
  children: ComponentChildren;
}

const fieldOf = (error: unknown) => (error instanceof ApiError ? error.field : null);

/** It stays open, with all that was typed, until the server accepts it. A refusal is shown at the field that it names. */
export function FormDialog({ title, submit, isDangerous, onSubmit, children }: FormProps) {
  const close = useCloseDialog();
  const [{ isBusy, error, isPlaced }, setState] = useState<{ isBusy?: true; error?: unknown; isPlaced?: boolean }>({});
  const send = (form: HTMLFormElement) => {
    setState({ isBusy: true });
    onSubmit(new Values(form)).then(close, (error: unknown) => {
      const input = form.elements.namedItem(fieldOf(error) ?? "");
      const isPlaced = input instanceof HTMLInputElement && input.closest(".field") !== null && input.type !== "hidden";
      if (isPlaced) input.focus();
      setState({ error, isPlaced });
    });
  };
  return (
    <Dialog title={title}>
      <form
        onSubmit={(event) => {
          event.preventDefault();
          if (!isBusy) send(event.currentTarget);
        }}
      >
        <Refusal.Provider value={error}>{children}</Refusal.Provider>
        {!isPlaced && <Problem error={error} />}
        <footer>
          <Button onClick={close}>Cancel</Button>
          <button class={isDangerous ? "danger" : "primary"} aria-busy={isBusy}>
            {submit}
          </button>
        </footer>
      </form>
    </Dialog>
  );
}

type FieldProps = { label: string; name: string; hint?: string; initial?: string | number } & InputHTMLAttributes;

/** `name` is the member of the request that it fills. */
export function Field({ label, hint, initial, ...input }: FieldProps) {
  const [id, refusal, element] = [useId(), useContext(Refusal), useRef<HTMLInputElement>(null)];
  const problem = fieldOf(refusal) === input.name ? messageOf(refusal).replace(`${input.name}: `, "") : undefined;
  useLayoutEffect(() => {
    // A default shows only until the user types.
    if (element.current && initial !== undefined) element.current.defaultValue = String(initial);
  }, [initial]);
  return (
    <div class="field">
      <label>
        <span>{label}</span>
        <input ref={element} autocomplete="off" aria-invalid={!!problem} aria-describedby={id} {...input} />
      </label>
      <small id={id} class={problem && "bad"} role={problem ? "alert" : undefined}>
        {problem ?? hint}
      </small>
    </div>
  );
}

export function Check({ label, name }: { label: string; name: string }) {
  return (
    <label class="check">
      <input type="checkbox" name={name} />
      {label}
    </label>
  );
}

interface DeleteProps {
  kind: string;
  name: string;
  path: string;
  /** What goes with it. */
  warning?: string;
  onDeleted?: () => void;
}

export function Delete({ kind, name, path, warning, onDeleted }: DeleteProps) {
  const question = (
    <FormDialog
      title={`Delete ${kind}`}
      submit="Delete"
      isDangerous
      onSubmit={() => change("DELETE", path).then(onDeleted)}
    >
      <p>
        Delete{" "}
        <strong>
          <Name text={name} />
        </strong>
        ? {warning} This cannot be undone.
      </p>
    </FormDialog>
  );
  return <Button icon="trash" label={`Delete ${kind}`} onClick={() => openDialog(question)} />;
}
