import type { ComponentChildren } from "preact";
import { useState } from "preact/hooks";
import { get, post } from "../api/http.ts";
import type { Scenario, Task } from "../api/types.ts";
import { Button, Empty } from "../ui/controls.tsx";
import { useLoad } from "../ui/hooks.ts";
import { Problem } from "../ui/notices.tsx";

const RESOURCES = ["index", "processes", "syscalls", "console"];
const WAIT_SECONDS = 1;

export const hasAllResources = ({ resources }: Scenario) => RESOURCES.every((name) => resources.includes(name));

/**
 * Has the server make the scenario's tables, unless it has them. Answers with what a panel should show in place of a
 * table, which is nothing once the table is there.
 */
export function useTables(scenario: Scenario): (resource: string) => ComponentChildren {
  const [attempt, setAttempt] = useState(0);
  const [progress, setProgress] = useState(0);
  const { error, isBusy } = useLoad(
    async (left) => {
      if (hasAllResources(scenario)) return;
      let { task } = await post<{ task: Task }>(`/scenarios/${scenario.id}/replay`, { resources: RESOURCES });
      while (!task.finished && !left.aborted) {
        setProgress(task.progress ?? 0);
        task = await get<Task>(`/tasks/${task.id}?wait=${WAIT_SECONDS}`);
      }
      if (task.status !== "SUCCESS")
        throw new Error(`The replay has stopped: ${task.fail_reason ?? "it was cancelled"}`);
    },
    [attempt],
  );
  const waiting =
    error && !isBusy ? (
      <div class="empty">
        <Problem error={error} />
        <Button onClick={() => setAttempt(attempt + 1)}>Try again</Button>
      </div>
    ) : (
      <Empty>
        Replaying the recording to fill this in <progress aria-label="Replay" value={progress} />
      </Empty>
    );
  return (resource) => !scenario.resources.includes(resource) && waiting;
}
