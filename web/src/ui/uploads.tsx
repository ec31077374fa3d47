import type { ComponentChildren } from "preact";
import { useId, useLayoutEffect, useRef, useState } from "preact/hooks";
import type { StoredFile } from "../api/types.ts";
import { Upload } from "../api/upload.ts";
import { size } from "../format.ts";
import { Button, Empty, Name, Time } from "./controls.tsx";
import { Dialog, openDialog, useCloseDialog } from "./dialog.tsx";
import { useEvent, useLatest } from "./hooks.ts";
import { Icon } from "./icon.tsx";
import { List } from "./list.tsx";
import { Problem } from "./notices.tsx";

export function UploadProgress({ upload }: { upload: Upload }) {
  const [sent, setSent] = useState(upload.sent);
  useEvent(upload, "progress", () => setSent(upload.sent));
  return (
    <div class="upload">
      <Name text={upload.file.name} />
      <progress aria-label="Upload" value={sent} max={upload.file.size} />
      <span class="faint">
        {size(sent)} of {size(upload.file.size)}
      </span>
      <Button icon="close" label="Cancel upload" onClick={() => upload.cancel()} />
    </div>
  );
}

type TakeFiles = (files: File[]) => void;

export function UploadButton(props: { label: string; kind?: string; multiple?: boolean; onFiles: TakeFiles }) {
  return (
    <label class={`button ${props.kind ?? ""}`}>
      <Icon name="upload" />
      Upload
      <input
        class="unseen"
        type="file"
        aria-label={props.label}
        multiple={props.multiple}
        onChange={({ currentTarget: input }) => {
          props.onFiles([...(input.files ?? [])]);
          input.value = "";
        }}
      />
    </label>
  );
}

export function DropZone(props: { class: string; onFiles: TakeFiles; children: ComponentChildren }) {
  const [isOver, setOver] = useState(false);
  return (
    <div
      class={isOver ? `${props.class} dropping` : props.class}
      onDragOver={(event) => {
        event.preventDefault();
        setOver(true);
      }}
      onDragLeave={() => setOver(false)}
      onDrop={(event) => {
        event.preventDefault();
        setOver(false);
        props.onFiles([...(event.dataTransfer?.files ?? [])]);
      }}
    >
      {props.children}
    </div>
  );
}

function Chooser({ onChoice }: { onChoice: (file: StoredFile) => void }) {
  const close = useCloseDialog();
  const choose = (file: StoredFile) => {
    onChoice(file);
    close();
  };
  const button = (file: StoredFile) => (
    <button class="link" onClick={() => choose(file)}>
      <Name text={file.name} />
    </button>
  );
  return (
    <Dialog title="Choose a file">
      <List<StoredFile>
        path="/files"
        search="Search files"
        columns={[
          ["Name", button, "wide"],
          ["Size", (file) => size(file.bytes), "number"],
          ["Added", (file) => <Time at={file.created} />],
        ]}
        empty={<Empty>No file has been uploaded yet.</Empty>}
      />
    </Dialog>
  );
}

interface FileFieldProps {
  label: string;
  name: string;
  hint: string;
  multiple?: boolean;
  onChange?: (files: StoredFile[]) => void;
}

/** Gives its form the ids of files, which are uploaded on the spot or chosen from those that the server has. */
export function FileField({ label, name, hint, multiple, onChange }: FileFieldProps) {
  const [files, setFiles] = useState<StoredFile[]>([]);
  const [uploads, setUploads] = useState<Upload[]>([]);
  const [error, setError] = useState<unknown>();
  const [id, field, running] = [useId(), useRef<HTMLDivElement>(null), useLatest(uploads)];
  const cancelAll = () => running.current.forEach((upload) => upload.cancel());
  const add = (file: StoredFile) => setFiles((all) => [...all.filter(({ id }) => multiple && id !== file.id), file]);
  const upload = (chosen: File[]) => {
    if (!multiple) cancelAll();
    setError(null);
    for (const started of chosen.slice(0, multiple ? undefined : 1).map((file) => new Upload(file))) {
      setUploads((all) => [...all, started]);
      void started.stored
        .then((file) => file && add(file), setError)
        .finally(() => setUploads((all) => all.filter((other) => other !== started)));
    }
  };
  useLayoutEffect(() => cancelAll, []);
  useLayoutEffect(() => onChange?.(files), [files]);
  useLayoutEffect(() => {
    const input = field.current?.querySelector<HTMLInputElement>("[type=file]");
    input?.setCustomValidity(uploads.length > 0 ? "Wait until this file is uploaded." : "");
  }, [uploads]);

  return (
    <div ref={field} class="field" role="group" aria-labelledby={id}>
      <span id={id}>{label}</span>
      <DropZone class="files" onFiles={upload}>
        <div class="chosen">
          {files.length + uploads.length === 0 && <span class="faint">{hint}</span>}
          {files.map((file) => (
            <span key={file.id} class="chip">
              <input type="hidden" name={name} value={file.id} />
              <Name text={file.name} />
              <span class="faint">{size(file.bytes)}</span>
              <Button icon="close" label="Remove" onClick={() => setFiles(files.filter((other) => other !== file))} />
            </span>
          ))}
          {uploads.map((upload) => (
            <UploadProgress key={upload} upload={upload} />
          ))}
        </div>
        <UploadButton label={`Upload: ${label}`} multiple={multiple} onFiles={upload} />
        <Button onClick={() => openDialog(<Chooser onChoice={add} />)}>Choose…</Button>
      </DropZone>
      <Problem error={error} />
    </div>
  );
}
