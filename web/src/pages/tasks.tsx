import { post } from "../api/http.ts";
import type { Task } from "../api/types.ts";
import { Badge, Button, Empty, Heading, Name, Time, type Tone } from "../ui/controls.tsx";
import { Delete } from "../ui/dialog.tsx";
import { List, type Column } from "../ui/list.tsx";

const STATUSES: Record<Task["status"], [Tone, string]> = {
  PENDING: ["idle", "Waiting"],
  RUNNING: ["busy", "Running"],
  SUCCESS: ["good", "Done"],
  FAILURE: ["bad", "Failed"],
  ABORTED: ["idle", "Aborted"],
};

export const isUnfinished = (task: Task) => !task.finished;

export function TaskStatus({ task }: { task: Task }) {
  const [tone, text] = task.recorder_status === "RECORDING" ? (["live", "Recording"] as const) : STATUSES[task.status];
  return <Badge tone={tone}>{text}</Badge>;
}

export function TaskProgress({ task }: { task: Task }) {
  if (task.fail_reason) {
    return (
      <small class={task.status === "FAILURE" ? "bad" : undefined}>
        <Name text={task.fail_reason} />
      </small>
    );
  }
  if (task.recorder_status) return <small>{task.display_recorder_status}</small>;
  return task.finished ? null : <progress aria-label="Progress" value={task.progress ?? 0} />;
}

export function TaskSummary({ task }: { task: Task }) {
  return (
    <>
      <Name text={task.name} />
      <TaskProgress task={task} />
    </>
  );
}

export function CancelTask({ task }: { task: Task }) {
  return task.finished ? null : <Button onClick={() => post(`/tasks/${task.id}/cancel`)}>Cancel</Button>;
}

function Subject({ task: { session_id: session, scenario_id: scenario, scenario_name: name } }: { task: Task }) {
  if (session) return <a href={`#/sessions/${session}`}>Session {session}</a>;
  return scenario ? (
    <a href={`#/scenarios/${scenario}`}>
      <Name text={name ?? ""} />
    </a>
  ) : null;
}

const COLUMNS: Column<Task>[] = [
  ["Task", (task) => <TaskSummary task={task} />, "wide"],
  ["Status", (task) => <TaskStatus task={task} />],
  ["Of", (task) => <Subject task={task} />],
  ["Started", (task) => <Time at={task.created} />],
  [
    "",
    (task) =>
      task.finished ? <Delete kind="task" name={task.name} path={`/tasks/${task.id}`} /> : <CancelTask task={task} />,
    "actions",
  ],
];

export function Tasks() {
  return (
    <div class="page">
      <Heading title="Tasks" about="Auto-records and replays" />
      <List
        path="/tasks"
        columns={COLUMNS}
        isChanging={isUnfinished}
        empty={
          <Empty icon="task" title="No tasks yet">
            Work that takes a while is followed here, whether a page or a script started it.
          </Empty>
        }
      />
    </div>
  );
}
