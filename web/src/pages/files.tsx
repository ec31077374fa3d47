import { useLayoutEffect, useState } from "preact/hooks";
import type { StoredFile } from "../api/types.ts";
import { Upload } from "../api/upload.ts";
import { size } from "../format.ts";
import { Download, Empty, Heading, Name, Time } from "../ui/controls.tsx";
import { Delete } from "../ui/dialog.tsx";
import { List, type Column } from "../ui/list.tsx";
import { announce, complain } from "../ui/notices.tsx";
import { DropZone, UploadButton, UploadProgress } from "../ui/uploads.tsx";

let track: ((upload: Upload) => void) | undefined;

/** Uploads go on, and stay in view, on the other pages. */
export function UploadTray() {
  const [uploads, setUploads] = useState<Upload[]>([]);
  useLayoutEffect(() => {
    track = (upload) => {
      setUploads((all) => [...all, upload]);
      void upload.stored
        .then((file) => file && announce(`Uploaded ${file.name}`), complain)
        .finally(() => setUploads((all) => all.filter((other) => other !== upload)));
    };
  }, []);
  return (
    <div class="tray">
      {uploads.map((upload) => (
        <UploadProgress key={upload} upload={upload} />
      ))}
    </div>
  );
}

const COLUMNS: Column<StoredFile>[] = [
  ["Name", (file) => <Name text={file.name} />, "wide"],
  ["Id", (file) => <span class="faint">{file.id}</span>, "number"],
  ["Size", (file) => size(file.bytes), "number"],
  [
    "BLAKE3",
    (file) => (
      <code class="faint" title={file.hash}>
        {file.hash.slice(0, 12)}
      </code>
    ),
  ],
  ["Added", (file) => <Time at={file.created} />],
  [
    "",
    (file) => (
      <>
        <Download path={`/files/${file.id}/content`} label="Download file" />
        <Delete kind="file" name={file.name} path={`/files/${file.id}`} />
      </>
    ),
    "actions",
  ],
];

export function Files() {
  const upload = (files: File[]) => files.forEach((file) => track?.(new Upload(file)));
  return (
    <DropZone class="page" onFiles={upload}>
      <Heading title="Files" about="Kernels, disks and samples">
        <UploadButton label="Upload files" kind="primary" multiple onFiles={upload} />
      </Heading>
      <List
        path="/files"
        search="Search files"
        columns={COLUMNS}
        empty={
          <Empty icon="file" title="No files yet">
            Drop files on this page, or upload them.
          </Empty>
        }
      />
    </DropZone>
  );
}
