import type { ComponentChildren } from "preact";
import { useState } from "preact/hooks";
import { apiUrl, change, get, post } from "../api/http.ts";
import type { Page, Recording, Scenario, Task } from "../api/types.ts";
import { count, size } from "../format.ts";
import { navigate, queryString } from "../route.ts";
import { Button, Download, Empty, Heading, Name, Time } from "../ui/controls.tsx";
import { Delete, Dialog, Field, FormDialog, openDialog, type Values } from "../ui/dialog.tsx";
import { EAGER_POLL_MS, useLive } from "../ui/hooks.ts";
import { Icon } from "../ui/icon.tsx";
import { List, type Column } from "../ui/list.tsx";
import { Problem } from "../ui/notices.tsx";
import { FileField } from "../ui/uploads.tsx";
import { CancelTask, TaskProgress } from "./tasks.tsx";

export const stepsOf = (record: Recording) => record.last_step - record.first_step;

export function ScenarioFields({ name, description }: { name?: string; description?: string | null }) {
  return (
    <>
      <Field label="Name" name="name" initial={name} required />
      <Field label="Description" name="description" initial={description ?? ""} />
    </>
  );
}

/** Gives a record to the scenario that the form names, which is made unless it exists without one, and opens it. */
export async function fillScenario(values: Values, snapshot: number | null, fill: (id: number) => Promise<unknown>) {
  const [name, description] = [values.text("name") ?? "", values.text("description")];
  const { items } = await get<Page<Scenario>>(`/scenarios${queryString({ name })}`);
  const waiting = items.find((scenario) => scenario.name === name && !scenario.record);
  const { id } = waiting ?? (await post<Scenario>("/scenarios", { name, description, snapshot_id: snapshot }));
  try {
    await fill(id);
  } catch (error) {
    if (!waiting) await change("DELETE", `/scenarios/${id}`);
    throw error;
  }
  if (waiting && description) await change("PATCH", `/scenarios/${id}`, { description });
  navigate(`/scenarios/${id}`);
}

function Import() {
  const [name, setName] = useState<string>();
  const submit = async (values: Values) => {
    const file = values.number("file_id");
    if (file === undefined) throw new Error("Upload or choose a recording first.");
    await fillScenario(values, null, (id) => post(`/scenarios/${id}/record`, { file_id: file }));
  };
  return (
    <FormDialog title="Import a recording" submit="Import" onSubmit={submit}>
      <FileField
        label="Recording"
        name="file_id"
        hint="A file made by retake record"
        onChange={([file]) => setName(file?.name.replace(/\.rr$/, ""))}
      />
      <ScenarioFields name={name} />
    </FormDialog>
  );
}

function Edit({ scenario }: { scenario: Scenario }) {
  const submit = (values: Values) =>
    change("PATCH", `/scenarios/${scenario.id}`, {
      name: values.text("name") ?? "",
      description: values.text("description") ?? "",
    });
  return (
    <FormDialog title="Edit scenario" submit="Save" onSubmit={submit}>
      <ScenarioFields name={scenario.name} description={scenario.description} />
    </FormDialog>
  );
}

function ExportTask({ id }: { id: number }) {
  const { data: task } = useLive<Task>(`/tasks/${id}`, ({ finished }) => (finished ? Infinity : EAGER_POLL_MS));
  return task ? [<TaskProgress task={task} />, <CancelTask task={task} />] : null;
}

function ExportRow({ title, about, children }: { title: string; about: string; children: ComponentChildren }) {
  return (
    <div class="export" role="group" aria-label={title}>
      <div>
        {title}
        <small>{about}</small>
      </div>
      {children}
    </div>
  );
}

function Export({ id }: { id: number }) {
  const path = `/scenarios/${id}`;
  const [tasks, setTasks] = useState<Record<string, number>>({});
  const [error, setError] = useState<unknown>();
  const { data: scenario } = useLive<Scenario>(path, () => EAGER_POLL_MS);
  const { data: actions } = useLive<{ name: string; description: string }[]>("/actions", () => Infinity);
  const make = async (name: string) => {
    const { task } = await post<{ task: Task }>(`${path}/replay`, { resources: [], actions: [name] });
    setTasks((tasks) => ({ ...tasks, [name]: task.id }));
  };
  const link = (file: string, name = "") => (
    <a class="button" href={apiUrl(path + file)} download={name}>
      <Icon name="download" />
      Download
    </a>
  );
  const output = (name: string) => {
    if (scenario?.outputs.includes(name)) return link(`/outputs/${name}`);
    return [
      tasks[name] && <ExportTask id={tasks[name]} />,
      <Button onClick={() => make(name).catch(setError)}>Make</Button>,
    ];
  };
  return (
    <Dialog title="Export">
      <ExportRow title="recording" about="The one file that retake replay and retake debug need">
        {link("/record")}
      </ExportRow>
      {actions?.map(({ name, description }) => (
        <ExportRow key={name} title={name} about={description}>
          {output(name)}
        </ExportRow>
      ))}
      {Object.entries({ processes: "process", syscalls: "system call", events: "input" }).map(([name, row]) => (
        <ExportRow key={name} title={name} about={`A line of JSON for each ${row}`}>
          {link(`/questions/${name}`, `${name}.jsonl`)}
        </ExportRow>
      ))}
      <Problem error={error} />
    </Dialog>
  );
}

export function ScenarioActions({ scenario }: { scenario: Scenario }) {
  const path = `/scenarios/${scenario.id}`;
  return (
    <>
      {scenario.record && (
        <>
          <Button kind="quiet" onClick={() => openDialog(<Export id={scenario.id} />)}>
            Export…
          </Button>
          <Download path={`${path}/record`} label="Download recording" />
        </>
      )}
      <Button icon="edit" label="Edit scenario" onClick={() => openDialog(<Edit scenario={scenario} />)} />
      <Delete
        kind="scenario"
        name={scenario.name}
        path={path}
        warning={scenario.record ? "Its recording goes with it." : undefined}
        onDeleted={() => {
          if (location.hash.startsWith("#/scenarios/")) navigate("/scenarios");
        }}
      />
    </>
  );
}

const COLUMNS: Column<Scenario>[] = [
  [
    "Name",
    ({ id, name, description }) => (
      <>
        <a href={`#/scenarios/${id}`}>
          <Name text={name} />
        </a>
        <small>{description && <Name text={description} />}</small>
      </>
    ),
    "wide",
  ],
  ["Guest", ({ record }) => record?.architecture ?? <span class="faint">No record</span>],
  ["Steps", ({ record }) => record && count(stepsOf(record)), "number"],
  ["Size", ({ record }) => record && size(record.bytes), "number"],
  ["Made", ({ created }) => <Time at={created} />],
  ["", (scenario) => <ScenarioActions scenario={scenario} />, "actions"],
];

export function ScenarioList({ snapshot, empty }: { snapshot?: number; empty: ComponentChildren }) {
  const search = snapshot ? undefined : "Search scenarios";
  return <List path="/scenarios" filter={{ snapshot_id: snapshot }} search={search} columns={COLUMNS} empty={empty} />;
}

export function Scenarios() {
  return (
    <div class="page">
      <Heading title="Scenarios" about="Saved recordings, each with its timeline">
        <Button kind="primary" icon="upload" onClick={() => openDialog(<Import />)}>
          Import a recording
        </Button>
      </Heading>
      <ScenarioList
        empty={
          <Empty icon="timeline" title="No scenarios yet">
            Make a record in a <a href="#/sessions">session</a> and save it, or import a file from{" "}
            <code>retake record</code>.
          </Empty>
        }
      />
    </div>
  );
}
