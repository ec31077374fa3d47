import type { ComponentChildren } from "preact";
import { useLayoutEffect, useState } from "preact/hooks";
import type { Page } from "../api/types.ts";
import { count } from "../format.ts";
import { queryString } from "../route.ts";
import { Button, Empty, Search } from "./controls.tsx";
import { EAGER_POLL_MS, useLive } from "./hooks.ts";
import { Problem } from "./notices.tsx";

export type Column<T> = [title: string, cell: (item: T) => ComponentChildren, kind?: "wide" | "number" | "actions"];

interface Props<T> {
  path: string;
  filter?: Parameters<typeof queryString>[0];
  columns: Column<T>[];
  empty: ComponentChildren;
  /** The label of a search box. */
  search?: string;
  /** A short page, with no titles. */
  isCompact?: boolean;
  isChanging?: (item: T) => boolean;
}

/** One of the server's lists, newest first, a page at a time. */
export function List<T extends { id: number }>({ path, filter, columns, empty, isCompact, ...props }: Props<T>) {
  const limit = isCompact ? 5 : 25;
  const [{ offset, search }, setView] = useState({ offset: 0, search: "" });
  const query = queryString({ ...filter, order: "desc", limit, offset, search: search.trim() });
  const { data, error, isBusy } = useLive<Page<T>>(path + query, ({ items }) =>
    items.some((item) => props.isChanging?.(item)) ? EAGER_POLL_MS : 4 * EAGER_POLL_MS,
  );
  const total = data?.total ?? 0;
  const lastOffset = Math.max(0, Math.ceil(total / limit) - 1) * limit;
  const turnTo = (offset: number) => setView({ offset, search });
  useLayoutEffect(() => {
    if (data && offset > lastOffset) turnTo(lastOffset);
  }, [data]);

  return (
    <div class={isCompact ? "list compact" : "list"} aria-busy={isBusy}>
      {props.search && (total > 0 || search || isBusy) && (
        <Search label={props.search} value={search} onChange={(search) => setView({ offset: 0, search })} />
      )}
      <Problem error={error} />
      {data && total === 0 && (search ? <Empty>Nothing has that in its name.</Empty> : !isBusy && empty)}
      {data && total > 0 && (
        <table>
          <thead>
            <tr>
              {columns.map(([title, , kind]) => (
                <th class={kind}>{title || <span class="unseen">Actions</span>}</th>
              ))}
            </tr>
          </thead>
          <tbody>
            {data.items.map((item) => (
              <tr key={item.id}>
                {columns.map(([, cell, kind]) => (
                  <td class={kind}>{kind === "actions" ? <div>{cell(item)}</div> : cell(item)}</td>
                ))}
              </tr>
            ))}
          </tbody>
        </table>
      )}
      {total > limit && (
        <nav class="pager" aria-label="Pages">
          <span>
            {count(offset + 1)}–{count(Math.min(total, offset + limit))} of {count(total)}
          </span>
          <Button icon="start" label="First page" disabled={offset === 0} onClick={() => turnTo(0)} />
          <Button icon="back" label="Previous page" disabled={offset === 0} onClick={() => turnTo(offset - limit)} />
          <Button
            icon="forward"
            label="Next page"
            disabled={offset >= lastOffset}
            onClick={() => turnTo(offset + limit)}
          />
          <Button icon="end" label="Last page" disabled={offset >= lastOffset} onClick={() => turnTo(lastOffset)} />
        </nav>
      )}
    </div>
  );
}
