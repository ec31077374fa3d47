import { useState } from "preact/hooks";
import { post } from "../api/http.ts";
import type { Session, Vm } from "../api/types.ts";
import { size } from "../format.ts";
import { navigate } from "../route.ts";
import { Button, Empty, Heading, Name, Time } from "../ui/controls.tsx";
import { Check, Delete, Field, FormDialog, openDialog, type Values } from "../ui/dialog.tsx";
import { List, type Column } from "../ui/list.tsx";
import { FileField } from "../ui/uploads.tsx";

export async function startSession(snapshot: number, liveSnapshot?: string) {
  const body = { snapshot_id: snapshot, live_snapshot: liveSnapshot };
  navigate(`/sessions/${(await post<{ session: Session }>("/sessions", body)).session.id}`);
}

export const memoryOf = (vm: Vm) => size(vm.memory_mib * 2 ** 20);

export function DeleteMachine({ vm }: { vm: Vm }) {
  const warning = "Its live snapshots, its sessions and their unsaved records go with it.";
  const leave = () => navigate("/machines");
  return <Delete kind="machine" name={vm.name} path={`/vms/${vm.id}`} warning={warning} onDeleted={leave} />;
}

async function addMachine(values: Values) {
  const numbers = ["kernel", "initrd", "disk", "cdrom", "memory_mib", "processors"];
  const vm = await post<Vm>("/vms", {
    name: values.text("name"),
    append: values.text("append"),
    tablet: values.flag("tablet"),
    network: values.flag("network"),
    ...Object.fromEntries(numbers.map((name) => [name, values.number(name)])),
  });
  navigate(`/machines/${vm.id}`);
}

function AddMachine() {
  const [hasKernel, setHasKernel] = useState(false);
  return (
    <FormDialog title="Add a machine" submit="Add" onSubmit={addMachine}>
      <Field label="Name" name="name" required hint="It needs a disk, a CD or a kernel to boot from." />
      <FileField label="Disk" name="disk" hint="A raw or qcow2 image, which is never changed" />
      <FileField label="CD" name="cdrom" hint="An ISO image" />
      <FileField
        label="Kernel"
        name="kernel"
        hint="A Linux bzImage or arm64 Image"
        onChange={(files) => setHasKernel(files.length > 0)}
      />
      {hasKernel && (
        <>
          <FileField label="Initrd" name="initrd" hint="Its initial RAM disk" />
          <Field label="Kernel command line" name="append" class="mono" spellcheck={false} placeholder="quiet" />
        </>
      )}
      <div class="row">
        <Field label="Memory (MiB)" name="memory_mib" type="number" min={1} initial={512} />
        <Field label="Processors" name="processors" type="number" min={1} initial={1} />
      </div>
      <Check name="network" label="Network, through which the guest can reach other hosts" />
      <Check name="tablet" label="USB tablet, so that the pointer does not drift" />
    </FormDialog>
  );
}

const bootsFrom = (vm: Vm) => [vm.kernel && "kernel", vm.disk && "disk", vm.cdrom && "CD"].filter(Boolean).join(", ");

const COLUMNS: Column<Vm>[] = [
  [
    "Name",
    (vm) => (
      <a href={`#/machines/${vm.id}`}>
        <Name text={vm.name} />
      </a>
    ),
    "wide",
  ],
  ["Has", bootsFrom],
  ["Memory", memoryOf, "number"],
  ["Processors", (vm) => vm.processors, "number"],
  ["Added", (vm) => <Time at={vm.created} />],
  [
    "",
    (vm) => (
      <>
        <Button icon="play" onClick={() => startSession(vm.snapshot_id)}>
          Start
        </Button>
        <DeleteMachine vm={vm} />
      </>
    ),
    "actions",
  ],
];

export function Machines() {
  return (
    <div class="page">
      <Heading title="Machines" about="What guests boot from">
        <Button kind="primary" icon="add" onClick={() => openDialog(<AddMachine />)}>
          Add a machine
        </Button>
      </Heading>
      <List
        path="/vms"
        search="Search machines"
        columns={COLUMNS}
        empty={
          <Empty icon="machine" title="No machines yet">
            Add one from a disk image, a CD or a kernel. Then start it, record a program in it, and explore the record.
            A recording that you already have goes under <a href="#/scenarios">Scenarios</a>.
          </Empty>
        }
      />
    </div>
  );
}
