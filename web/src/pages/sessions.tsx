import type { ComponentChildren } from "preact";
import { post } from "../api/http.ts";
import type { Session } from "../api/types.ts";
import { Badge, Button, Empty, Heading, Name, Time, type Tone } from "../ui/controls.tsx";
import { Delete, FormDialog, openDialog } from "../ui/dialog.tsx";
import { List, type Column } from "../ui/list.tsx";

const STATUSES: Record<Session["status"], [Tone, string]> = {
  QUEUED: ["busy", "Queued"],
  STARTING: ["busy", "Starting"],
  RUNNING: ["good", "Running"],
  STOPPED: ["idle", "Stopped"],
  FAILED: ["bad", "Failed"],
};

export const hasEnded = ({ status }: Session) => status === "STOPPED" || status === "FAILED";

export const isSettling = (session: Session) => !hasEnded(session) && session.status !== "RUNNING";

export function SessionStatus({ session }: { session: Session }) {
  const [tone, text] = session.recording ? (["live", "Recording"] as const) : STATUSES[session.status];
  return <Badge tone={tone}>{text}</Badge>;
}

export function StopSession({ session }: { session: Session }) {
  const question = (
    <FormDialog
      title="Stop the machine"
      submit="Stop"
      isDangerous
      onSubmit={() => post(`/sessions/${session.id}/stop`)}
    >
      <p>Its memory and what it wrote to its disk are lost. Records and live snapshots are kept.</p>
    </FormDialog>
  );
  return (
    <Button icon="stop" onClick={() => openDialog(question)}>
      Stop
    </Button>
  );
}

function Actions({ session }: { session: Session }) {
  if (!hasEnded(session)) return <StopSession session={session} />;
  const warning = "Its tasks, and the records that are in no scenario, go with it.";
  return <Delete kind="session" name={`Session ${session.id}`} path={`/sessions/${session.id}`} warning={warning} />;
}

const COLUMNS: Column<Session>[] = [
  ["Session", (session) => <a href={`#/sessions/${session.id}`}>Session {session.id}</a>],
  [
    "Machine",
    (session) => (
      <>
        <Name text={session.vm_name} />
        <small class="bad">{session.fail_reason && <Name text={session.fail_reason} />}</small>
      </>
    ),
    "wide",
  ],
  ["Status", (session) => <SessionStatus session={session} />],
  ["Started", (session) => <Time at={session.created} />],
  ["", (session) => <Actions session={session} />, "actions"],
];

export function SessionList({ snapshot, empty }: { snapshot?: number; empty: ComponentChildren }) {
  return (
    <List path="/sessions" filter={{ snapshot_id: snapshot }} columns={COLUMNS} isChanging={isSettling} empty={empty} />
  );
}

export function Sessions() {
  return (
    <div class="page">
      <Heading title="Sessions" about="Machines that run, or ran" />
      <SessionList
        empty={
          <Empty icon="terminal" title="No sessions yet">
            Start one of your <a href="#/machines">machines</a> to use its screen and console, and to record it.
          </Empty>
        }
      />
    </div>
  );
}
