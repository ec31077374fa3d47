import type { ComponentChildren } from "preact";
import { get } from "../api/http.ts";
import type { LiveSnapshot, Named, StoredFile, Vm } from "../api/types.ts";
import { size } from "../format.ts";
import { Button, Empty, Heading, Name, Time } from "../ui/controls.tsx";
import { Delete } from "../ui/dialog.tsx";
import { useLive, useLoad } from "../ui/hooks.ts";
import { List, type Column } from "../ui/list.tsx";
import { Problem } from "../ui/notices.tsx";
import { DeleteMachine, memoryOf, startSession } from "./machines.tsx";
import { ScenarioList } from "./scenarios.tsx";
import { SessionList } from "./sessions.tsx";

interface LiveSnapshotsProps {
  snapshot: number;
  isCompact?: boolean;
  action: (live: LiveSnapshot) => ComponentChildren;
}

export function LiveSnapshots({ snapshot, isCompact, action }: LiveSnapshotsProps) {
  const details: Column<LiveSnapshot>[] = [
    ["Size", (live) => size(live.bytes), "number"],
    ["Saved", (live) => <Time at={live.created} />],
  ];
  const actions = (live: LiveSnapshot) => (
    <>
      {action(live)}
      <Delete kind="live snapshot" name={live.name} path={`/live-snapshots/${live.id}`} />
    </>
  );
  return (
    <List<LiveSnapshot>
      path="/live-snapshots"
      filter={{ snapshot_id: snapshot }}
      isCompact={isCompact}
      columns={[
        ["Name", (live) => <Name text={live.name} />, "wide"],
        ...(isCompact ? [] : details),
        ["", actions, "actions"],
      ]}
      empty={<Empty>Save one in a session to skip the boot next time.</Empty>}
    />
  );
}

function NameAt({ path }: { path: string }) {
  const { data } = useLoad(() => get<Named & Partial<StoredFile>>(path), [path]);
  return (
    <>
      {data && <Name text={data.name} />} {data?.bytes !== undefined && <span class="faint">{size(data.bytes)}</span>}
    </>
  );
}

function Facts({ vm }: { vm: Vm }) {
  const file = (id: number | null) => id && <NameAt path={`/files/${id}`} />;
  const facts: Record<string, ComponentChildren> = {
    Disk: file(vm.disk),
    CD: file(vm.cdrom),
    Kernel: file(vm.kernel),
    Initrd: file(vm.initrd),
    Memory: memoryOf(vm),
    Processors: vm.processors,
    Network: vm.network ? "Yes" : "None",
    Pointer: vm.tablet && "USB tablet",
    Snapshot: (
      <>
        <NameAt path={`/snapshots/${vm.snapshot_id}`} />
        <span class="faint">id {vm.snapshot_id}</span>
      </>
    ),
    "Command line": vm.append && (
      <code>
        <Name text={vm.append} />
      </code>
    ),
  };
  return (
    <dl class="facts">
      {Object.entries(facts)
        .filter(([, value]) => value)
        .map(([name, value]) => (
          <div key={name}>
            <dt>{name}</dt>
            <dd>{value}</dd>
          </div>
        ))}
    </dl>
  );
}

export function Machine({ id }: { id: number }) {
  const { data: vm, error } = useLive<Vm>(`/vms/${id}`, () => Infinity);
  if (!vm) return <Problem error={error} />;
  const start = (live: LiveSnapshot) => (
    <Button icon="play" onClick={() => startSession(live.snapshot_id, live.name)}>
      Resume
    </Button>
  );
  return (
    <div class="page">
      <Heading title={vm.name} parent={["Machines", "#/machines"]}>
        <DeleteMachine vm={vm} />
        <Button kind="primary" icon="play" onClick={() => startSession(vm.snapshot_id)}>
          Start
        </Button>
      </Heading>
      <Facts vm={vm} />
      <h2>Live snapshots</h2>
      <LiveSnapshots snapshot={vm.snapshot_id} action={start} />
      <h2>Sessions</h2>
      <SessionList snapshot={vm.snapshot_id} empty={<Empty>It has not been started.</Empty>} />
      <h2>Scenarios</h2>
      <ScenarioList snapshot={vm.snapshot_id} empty={<Empty>No record of it has been saved.</Empty>} />
    </div>
  );
}
