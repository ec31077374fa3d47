import { useState } from "preact/hooks";

interface Props {
  label: string;
  class: string;
  value: string;
  /** Returns what is wrong with the text, if anything. */
  onEnter: (text: string) => string | undefined;
}

/** A field that shows `value`, except while the user edits it. Enter takes the edit, and Escape drops it. */
export function Entry({ label, class: kind, value, onEnter }: Props) {
  const [draft, setDraft] = useState<string>();
  const end = (input: HTMLInputElement, problem = "") => {
    input.setCustomValidity(problem);
    if (input.reportValidity()) setDraft(undefined);
  };
  return (
    <input
      class={`mono ${kind}`}
      aria-label={label}
      title={label}
      spellcheck={false}
      value={draft ?? value}
      onFocus={({ currentTarget }) => currentTarget.select()}
      onInput={({ currentTarget }) => setDraft(currentTarget.value)}
      onBlur={({ currentTarget }) => end(currentTarget)}
      onKeyDown={({ key, currentTarget: input }) => {
        const problem = key === "Enter" ? onEnter(input.value) : undefined;
        if (problem) end(input, problem);
        else if (key === "Enter" || key === "Escape") input.blur();
      }}
    />
  );
}
