import { useState } from "preact/hooks";
import { post } from "../api/http.ts";
import type { LiveSnapshot, Page, Session, StoredFile } from "../api/types.ts";
import { visible } from "../format.ts";
import { Field, FormDialog, type Values } from "../ui/dialog.tsx";
import { useLive } from "../ui/hooks.ts";
import { FileField } from "../ui/uploads.tsx";

// On AArch64 the CD is a virtio disk.
const WAIT_FOR_CD = `mkdir -p /mnt
until mount -r -t iso9660 /dev/sr0 /mnt ||
  mount -r -t iso9660 /dev/vda /mnt
do sleep 0.3; done 2>/dev/null
. /mnt/autorun.sh`;

const TRIGGERS = {
  binary: ["A program", "From its entry point to its end"],
  "asm-stub": ["Assembly stubs", "What the guest itself marks"],
};

export function AutoRecord({ session }: { session: Session }) {
  const [trigger, setTrigger] = useState("binary");
  const [files, setFiles] = useState<StoredFile[]>([]);
  const path = `/sessions/${session.id}`;
  const snapshots = useLive<Page<LiveSnapshot>>(`/live-snapshots?snapshot_id=${session.snapshot_id}&order=desc`);

  const submit = async (values: Values) => {
    const program = (field: string) => files.find(({ name }) => name === values.text(field))?.id ?? values.text(field);
    const live = snapshots.data?.items.find(({ id }) => id === values.number("live_snapshot"));
    if (live) await post(`${path}/load`, { live_snapshot_name: live.name });
    // Arguments are command-line text to the server, so the line needs no splitting.
    const line = values.text("autorun_args");
    await post(`${path}/auto-record/${trigger}`, {
      binary_name: program("binary_name"),
      autorun_binary: program("autorun_binary"),
      autorun_args: line && [line],
      autorun_files: values.numbers("autorun_files"),
      timeout_start: values.number("timeout_start"),
      timeout_record: values.number("timeout_record"),
    });
  };

  const program = { class: "mono", list: "cd-files", spellcheck: false, initial: files[0]?.name ?? "" };
  const seconds = { type: "number", min: 0, hint: "0 is no limit." } as const;
  return (
    <FormDialog title="Auto-record" submit="Start" onSubmit={submit}>
      <div class="choices" role="radiogroup" aria-label="What to record">
        {Object.entries(TRIGGERS).map(([name, [title, about]]) => (
          <label key={name}>
            <input type="radio" name="trigger" checked={name === trigger} onChange={() => setTrigger(name)} />
            <span>
              {title}
              <small>{about}</small>
            </span>
          </label>
        ))}
      </div>
      <FileField label="Files" name="autorun_files" hint="They reach the guest on a CD" multiple onChange={setFiles} />
      <datalist id="cd-files">
        {files.map(({ name }) => (
          <option value={name} />
        ))}
      </datalist>
      {trigger === "binary" && (
        <Field
          label="Program to record"
          name="binary_name"
          required
          hint="Its name, or the end of its path."
          {...program}
        />
      )}
      <div class="row">
        <Field label="Command to run" name="autorun_binary" hint="If empty, you start it in the guest." {...program} />
        <Field
          label="Arguments"
          name="autorun_args"
          class="mono"
          spellcheck={false}
          hint="Quoted as in the guest's shell."
        />
      </div>
      <div class="row">
        <Field label="Seconds to wait for it" name="timeout_start" initial={300} {...seconds} />
        <Field label="Seconds to record at most" name="timeout_record" initial={60} {...seconds} />
      </div>
      {!!snapshots.data?.total && (
        <label class="field">
          <span>Start from</span>
          <select name="live_snapshot">
            <option value="">The machine as it is now</option>
            {snapshots.data.items.map(({ id, name }) => (
              <option key={id} value={id}>
                {visible(name)}
              </option>
            ))}
          </select>
        </label>
      )}
      <details>
        <summary>The guest must be waiting for the CD</summary>
        <p>Windows needs AutoPlay turned on. In Linux, run:</p>
        <pre>{WAIT_FOR_CD}</pre>
      </details>
    </FormDialog>
  );
}
