import type { ComponentChildren } from "preact";
import { useState } from "preact/hooks";
import { get, post } from "../api/http.ts";
import type { Recording, Scenario, Task } from "../api/types.ts";
import { Button, Empty } from "../ui/controls.tsx";
import { useLoad } from "../ui/hooks.ts";
import { Problem } from "../ui/notices.tsx";

const RESOURCES = ["index", "processes", "syscalls", "console"];
const WAIT_SECONDS = 1;

export const hasAllResources = ({ resources }: Scenario) => RESOURCES.every((name) => resources.includes(name));

interface Tables {
  /** What a panel should show in place of a table, which is nothing once the table is there. */
  waitingFor: (resource: string) => ComponentChildren;
  mayOpenView: boolean;
}

/**
 * Has the server make the scenario's resources, unless it has them.
 *
 * A session's record comes with an index. An imported one gets its index first, since the tables are then made in
 * parallel, and gets no view until then: one process at a time can add to an index, and an idle view would be that one.
 */
export function useTables(scenario: Scenario, record: Recording): Tables {
  const [attempt, setAttempt] = useState(0);
  const [progress, setProgress] = useState(0);
  const lacksIndex = record.session_id === null && !scenario.resources.includes("index");

  const make = async (resources: string[], left: AbortSignal) => {
    let { task } = await post<{ task: Task }>(`/scenarios/${scenario.id}/replay`, { resources });
    while (!task.finished) {
      left.throwIfAborted();
      setProgress(task.progress ?? 0);
      task = await get<Task>(`/tasks/${task.id}?wait=${WAIT_SECONDS}`);
    }
    return task;
  };
  const { error, isBusy } = useLoad(
    async (left) => {
      if (hasAllResources(scenario)) return;
      const first = lacksIndex ? await make(["index"], left) : undefined;
      const task = first?.status === "ABORTED" ? first : await make(RESOURCES, left);
      if (task.status !== "SUCCESS") throw new Error(`The replay has stopped: ${task.fail_reason ?? "cancelled"}`);
    },
    [attempt],
  );

  const hasFailed = error !== undefined && !isBusy;
  const waiting = hasFailed ? (
    <div class="empty">
      <Problem error={error} />
      <Button onClick={() => setAttempt(attempt + 1)}>Try again</Button>
    </div>
  ) : (
    <Empty>
      {lacksIndex ? "Checking the recording, and making its checkpoints" : "Replaying the recording to fill this in"}
      {!lacksIndex && <progress aria-label="Replay" value={progress} />}
    </Empty>
  );
  return {
    waitingFor: (resource) => !scenario.resources.includes(resource) && waiting,
    mayOpenView: !lacksIndex || hasFailed,
  };
}
