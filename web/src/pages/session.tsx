import { useState } from "preact/hooks";
import { post } from "../api/http.ts";
import type { LiveSnapshot, Recording, Session, Task, Vm } from "../api/types.ts";
import { counted, size } from "../format.ts";
import { Button, Download, Empty, Heading, Name } from "../ui/controls.tsx";
import { Check, Delete, Field, FormDialog, openDialog, type Values } from "../ui/dialog.tsx";
import { EAGER_POLL_MS, useLive } from "../ui/hooks.ts";
import { List, type Column } from "../ui/list.tsx";
import { announce, Problem } from "../ui/notices.tsx";
import { FileField } from "../ui/uploads.tsx";
import { AutoRecord } from "./auto-record.tsx";
import { LiveConsole, LiveScreen } from "./live.tsx";
import { LiveSnapshots } from "./machine.tsx";
import { startSession } from "./machines.tsx";
import { fillScenario, ScenarioFields, stepsOf } from "./scenarios.tsx";
import { hasEnded, isSettling, SessionStatus, StopSession } from "./sessions.tsx";
import { CancelTask, isUnfinished, TaskStatus, TaskSummary } from "./tasks.tsx";

interface Props {
  session: Session;
}

const act = ({ id }: Session, action: string, body?: object) => post(`/sessions/${id}/${action}`, body);

function Commit({ session, record }: Props & { record: Recording }) {
  const commit = (id: number) => act(session, "commit", { scenario_id: id, record: record.name });
  return (
    <FormDialog
      title="Save as a scenario"
      submit="Save"
      onSubmit={(values) => fillScenario(values, session.snapshot_id, commit)}
    >
      <ScenarioFields />
    </FormDialog>
  );
}

function SaveSnapshot({ session }: Props) {
  const save = (values: Values) =>
    act(session, "save", { live_snapshot_name: values.text("live_snapshot_name"), replace: values.flag("replace") });
  return (
    <FormDialog title="Save a live snapshot" submit="Save" onSubmit={save}>
      <Field
        label="Name"
        name="live_snapshot_name"
        required
        hint="It holds the memory, the devices and the disk's changes."
      />
      <Check name="replace" label="Replace one of the same name" />
    </FormDialog>
  );
}

function ChangeCd({ session }: Props) {
  return (
    <FormDialog
      title="Change the CD"
      submit="Change"
      onSubmit={(values) => act(session, "cd", { files: values.numbers("files") })}
    >
      <FileField label="Files" name="files" hint="With none, the CD is ejected" multiple />
    </FormDialog>
  );
}

function Reset({ session }: Props) {
  return (
    <FormDialog title="Reset the machine" submit="Reset" isDangerous onSubmit={() => act(session, "reset")}>
      <p>It boots again, and what is only in its memory is lost.</p>
    </FormDialog>
  );
}

function Actions({ session }: Props) {
  if (hasEnded(session)) {
    return (
      <Button icon="play" onClick={() => startSession(session.snapshot_id)}>
        Start again
      </Button>
    );
  }
  const isRunning = session.status === "RUNNING";
  const isFree = isRunning && !session.recording && session.task_id === null;
  return (
    <>
      <Button kind="quiet" disabled={!isRunning} onClick={() => openDialog(<ChangeCd session={session} />)}>
        CD…
      </Button>
      <Button kind="quiet" disabled={!isRunning} onClick={() => openDialog(<Reset session={session} />)}>
        Reset…
      </Button>
      <StopSession session={session} />
      <Button
        kind={session.recording ? "danger" : undefined}
        icon="record"
        disabled={!isFree && !session.recording}
        onClick={() => act(session, session.recording ? "record/stop" : "record/start")}
      >
        {session.recording ? "End the record" : "Record"}
      </Button>
      <Button
        kind="primary"
        icon="wand"
        disabled={!isFree}
        onClick={() => openDialog(<AutoRecord session={session} />)}
      >
        Auto-record…
      </Button>
    </>
  );
}

function Records({ session }: Props) {
  const about = (record: Recording) => (
    <>
      <Name text={record.name} />
      <small>
        {counted(stepsOf(record), "step")} · {size(record.bytes)}
      </small>
    </>
  );
  const actions = (record: Recording) =>
    record.scenario_id ? (
      <a class="button" href={`#/scenarios/${record.scenario_id}`}>
        Open
      </a>
    ) : (
      <>
        <Button onClick={() => openDialog(<Commit session={session} record={record} />)}>Save…</Button>
        <Download path={`/records/${record.id}/content`} label="Download record" />
        <Delete kind="record" name={record.name} path={`/records/${record.id}`} />
      </>
    );
  return (
    <List<Recording>
      path="/records"
      filter={{ session_id: session.id }}
      isCompact
      isChanging={() => session.task_id !== null}
      columns={[
        ["Record", about, "wide"],
        ["", actions, "actions"],
      ]}
      empty={<Empty>Make a record, then save it as a scenario to explore it.</Empty>}
    />
  );
}

const TASK_COLUMNS: Column<Task>[] = [
  ["Task", (task) => <TaskSummary task={task} />, "wide"],
  ["Status", (task) => [<TaskStatus task={task} />, <CancelTask task={task} />], "actions"],
];

function Sidebar({ session }: Props) {
  const isRunning = session.status === "RUNNING";
  const load = async ({ name }: LiveSnapshot) => {
    await act(session, "load", { live_snapshot_name: name });
    announce(`Loaded ${name}`);
  };
  return (
    <aside>
      <section aria-label="Records">
        <h2>Records</h2>
        <Records session={session} />
      </section>
      <section aria-label="Auto-records">
        <h2>Auto-records</h2>
        <List
          path="/tasks"
          filter={{ session_id: session.id }}
          isCompact
          isChanging={isUnfinished}
          columns={TASK_COLUMNS}
          empty={<Empty>An auto-record runs a program and records just that.</Empty>}
        />
      </section>
      <section aria-label="Live snapshots">
        <h2>Live snapshots</h2>
        <Button
          kind="quiet"
          icon="camera"
          disabled={!isRunning}
          onClick={() => openDialog(<SaveSnapshot session={session} />)}
        >
          Take…
        </Button>
        <LiveSnapshots
          snapshot={session.snapshot_id}
          isCompact
          action={(live) => (
            <Button disabled={!isRunning} onClick={() => load(live)}>
              Load
            </Button>
          )}
        />
      </section>
    </aside>
  );
}

export function SessionPage({ id }: { id: number }) {
  const { data: session, error } = useLive<Session>(`/sessions/${id}`, (session) =>
    hasEnded(session) ? Infinity : (isSettling(session) ? 1 : 2) * EAGER_POLL_MS,
  );
  return session ? <Workspace session={session} error={error} /> : <Problem error={error} />;
}

const LAYOUTS = ["Console", "Screen", "Both"];

function Workspace({ session, error }: Props & { error: unknown }) {
  const { data: vm } = useLive<Vm>(`/vms/${session.vm_id}`, () => Infinity);
  const [chosen, choose] = useState<string>();
  // A kernel that is booted directly talks to its serial port, and firmware to the screen.
  const layout = session.has_screen ? (chosen ?? (vm && (vm.kernel ? "Console" : "Screen"))) : "Console";
  const live = { session: session.id, isRunning: session.status === "RUNNING" };
  const about = (
    <>
      <SessionStatus session={session} />
      {session.has_screen && (
        <div class="segments" role="group" aria-label="Show">
          {LAYOUTS.map((name) => (
            <button aria-pressed={name === layout} onClick={() => choose(name)}>
              {name}
            </button>
          ))}
        </div>
      )}
    </>
  );
  return (
    <div class="workspace">
      <Heading title={`Session ${session.id}`} parent={[session.vm_name, `#/machines/${session.vm_id}`]} about={about}>
        <Actions session={session} />
      </Heading>
      <Problem error={error ?? session.fail_reason} />
      {session.status === "QUEUED" && (
        <p class="note">The server runs as many machines as it may. This one starts when another stops.</p>
      )}
      <div class="session">
        <div class="displays">
          {layout && layout !== "Console" && <LiveScreen key="screen" {...live} />}
          {layout && layout !== "Screen" && <LiveConsole key="console" {...live} hasEnded={hasEnded(session)} />}
        </div>
        <Sidebar session={session} />
      </div>
    </div>
  );
}
