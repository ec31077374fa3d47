import type { ComponentChildren } from "preact";
import { useLayoutEffect, useMemo, useRef, useState } from "preact/hooks";
import { get } from "../api/http.ts";
import type { Page, Syscall } from "../api/types.ts";
import { clamp, count } from "../format.ts";
import { queryString } from "../route.ts";
import { Button, Empty, Search } from "../ui/controls.tsx";
import { useLoad, useSize } from "../ui/hooks.ts";
import { Problem } from "../ui/notices.tsx";
import { Panel } from "../ui/panel.tsx";
import { Call, describeCall } from "./call.tsx";
import type { Place, Travel } from "./place.ts";
import { LANE_COLOURS, programName, type Lane } from "./processes.ts";

const ROW_PX = 21;
/** Browsers cannot scroll much further, so a longer list moves faster than its scroll bar. */
const MAX_SCROLL_PX = 8_000_000;
const BATCH_ROWS = 100;

type Query = Parameters<typeof queryString>[0];

const filterOf = ({ process, search = "", failed = false }: Place) => ({ process, search: search.trim(), failed });

export const readCalls = (scenario: number, query: Query) =>
  get<Page<Syscall>>(`/scenarios/${scenario}/syscalls${queryString(query)}`);

/** Goes to the next or the previous of the calls that the list shows. */
export async function goToCall(scenario: number, travel: Travel, direction: 1 | -1) {
  const origin = travel.latest();
  const range = direction > 0 ? { from: origin.step + 1 } : { to: origin.step, order: "desc" };
  const [call] = (await readCalls(scenario, { ...filterOf(origin), ...range, limit: 1 })).items;
  if (call && travel.latest().step === origin.step) travel.move({ step: call.step });
}

interface Props {
  scenario: number;
  travel: Travel;
  lanes: Lane[];
}

function Rows({ scenario, travel, lanes, total }: Props & { total: number }) {
  const { step } = travel.place;
  const filter = filterOf(travel.place);
  const scroller = useRef<HTMLDivElement>(null);
  const { height } = useSize(scroller);
  const [scrolled, setScrolled] = useState(0);
  const byNumber = useMemo(() => new Map(lanes.map((lane) => [lane.process, lane])), [lanes]);

  const fullHeight = Math.min(total * ROW_PX, MAX_SCROLL_PX);
  const speed = Math.max(1, total * ROW_PX - height) / Math.max(1, fullHeight - height);
  const top = clamp(scrolled * speed, 0, Math.max(0, total * ROW_PX - height));
  const first = Math.floor(top / ROW_PX);
  const shown = Math.min(Math.ceil(height / ROW_PX) + 1, total - first);

  const offset = Math.max(0, Math.floor(first / BATCH_ROWS - 0.25)) * BATCH_ROWS;
  const limit = (Math.ceil(height / ROW_PX / BATCH_ROWS) + 2) * BATCH_ROWS;
  const batch = useLoad(
    async () => ({ offset, calls: (await readCalls(scenario, { ...filter, offset, limit })).items }),
    [offset, limit],
  );
  const callAt = (index: number) => batch.data?.calls[index - batch.data.offset];

  // The latest call at or before the position. Counting is needed only when that is not in the batch.
  const { data: current, isBusy } = useLoad(async () => {
    const later = batch.data?.calls.findIndex((call) => call.step > step) ?? -1;
    if (batch.data && later > 0) return batch.data.offset + later - 1;
    return (await readCalls(scenario, { ...filter, to: step + 1, limit: 1 })).total - 1;
  }, [step]);
  useLayoutEffect(() => {
    if (current === undefined || isBusy || !scroller.current) return;
    const y = current * ROW_PX;
    if (y - ROW_PX >= top && y + 2 * ROW_PX <= top + height) return;
    scroller.current.scrollTop = (y - ROW_PX * Math.floor(height / ROW_PX / 2)) / speed;
    setScrolled(scroller.current.scrollTop);
  }, [current, isBusy, height]);

  const row = (index: number) => {
    const call = callAt(index);
    if (!call) return <div key={index} class="call" />;
    const lane = byNumber.get(call.process);
    const isCurrent = index === current && !isBusy;
    const isWithin = call.step === step || step <= (call.returned ?? 0);
    return (
      <div
        key={index}
        id={`call-${index}`}
        class={`call ${isCurrent && !isWithin ? "past" : ""}`}
        role="option"
        aria-selected={isCurrent}
        aria-posinset={index + 1}
        aria-setsize={total}
        title={describeCall(call)}
        onClick={({ shiftKey }) => travel.jump({ step: (shiftKey ? call.returned : null) ?? call.step })}
      >
        <span class="step faint">{count(call.step)}</span>
        <bdi class={`who lane-${call.process % LANE_COLOURS}`}>{programName(call.program) ?? lane?.name}</bdi>
        <Call call={call} />
      </div>
    );
  };

  return (
    <div
      ref={scroller}
      class="calls mono"
      role="listbox"
      aria-busy={isBusy || batch.isBusy}
      aria-label="Calls"
      aria-activedescendant={`call-${current ?? 0}`}
      tabIndex={0}
      onScroll={({ currentTarget }) => setScrolled(currentTarget.scrollTop)}
    >
      <Problem error={batch.error} />
      <div style={{ height: `${fullHeight}px` }}>
        <div class="window" style={{ height: `${Math.min(height, fullHeight)}px` }}>
          <div style={{ marginTop: `${first * ROW_PX - top}px` }}>
            {Array.from({ length: shown }, (_, index) => row(first + index))}
          </div>
        </div>
      </div>
    </div>
  );
}

export function Syscalls({ waiting, ...props }: Props & { waiting: ComponentChildren }) {
  const { place, move } = props.travel;
  const filter = filterOf(place);
  const { data, error, isBusy } = useLoad(
    async () => (waiting ? undefined : (await readCalls(props.scenario, { ...filter, limit: 1 })).total),
    [filter, !waiting],
  );
  const lane = props.lanes.find(({ process }) => process === place.process);
  const tools = (
    <>
      <span class="faint">{data !== undefined && !isBusy && count(data)}</span>
      {place.process !== undefined && (
        <span class="chip">
          <bdi>{lane?.name}</bdi> {lane?.pid}
          <Button icon="close" label="Show all processes" onClick={() => move({ process: undefined })} />
        </span>
      )}
      <Search label="Filter calls" value={place.search ?? ""} onChange={(search) => move({ search })} />
      <label class="check">
        <input type="checkbox" checked={filter.failed} onChange={() => move({ failed: !filter.failed })} />
        Failed
      </label>
    </>
  );
  const isFiltered = queryString(filter) !== "";
  return (
    <Panel title="System calls" class="syscalls" tools={tools}>
      {waiting}
      <Problem error={error} />
      {data === 0 && (
        <Empty>{isFiltered ? "No call matches." : "No Linux program makes a system call in this recording."}</Empty>
      )}
      {!!data && !isBusy && <Rows {...props} total={data} />}
    </Panel>
  );
}
