//! The tables of processes, system calls and console output. Each is a database of its own, which is written once.

use std::collections::BTreeMap;
use std::path::Path;
use std::time::{Duration, Instant};

use axum::Json;
use axum::extract::State;
use rusqlite::{Connection, OpenFlags};
use serde::{Deserialize, Serialize};
use serde_json::json;
use serde_json::value::RawValue;
use tokio::io::BufReader;
use tokio::process::ChildStdout;
use tokio::task::block_in_place;
use utoipa::{IntoParams, ToSchema};
use utoipa_axum::routes;

use super::products::{CONSOLE, PROCESSES, Product, SYSCALLS};
use super::recorded;
use crate::App;
use crate::child::read_line;
use crate::database::with_unicode;
use crate::database::{Document, row};
use crate::error::{Code, Result};
use crate::http::{Filter, Id, Listing, Page, Paging, Params, Routes};
use crate::records::Record;

const SCHEMA: &str = "PRAGMA journal_mode = OFF; PRAGMA synchronous = OFF; BEGIN;
    CREATE TABLE rows (id INTEGER PRIMARY KEY, process INTEGER, name TEXT, failed INTEGER, words TEXT, text TEXT);
    CREATE INDEX outline ON rows (id, process, failed, name);
    CREATE INDEX by_process ON rows (process, id, failed, name)";
const BATCH_BYTES: usize = 256 << 10;
const REPORT_EVERY: Duration = Duration::from_millis(500);
const MAX_BUCKETS: u32 = 2000;

pub fn routes() -> Routes {
    Routes::new()
        .routes(routes!(list_processes))
        .routes(routes!(list_syscalls))
        .routes(routes!(list_console))
        .routes(routes!(get_activity))
}

row! {
    /// A row of the command of the same name, as `--json` prints it.
    #[serde(transparent)]
    pub struct TableRow ("row", "rows") {
        #[schema(value_type = Object)]
        text: Document<Box<RawValue>>,
    }
}

/// Writes the table of a command's rows.
pub async fn fill(
    path: &Path,
    key: &str,
    mut rows: BufReader<ChildStdout>,
    progress: impl Fn(i64) -> Result<()>,
) -> Result<()> {
    let (table, mut reported) = (with_unicode(Connection::open(path)?)?, Instant::now());
    table.execute_batch(SCHEMA)?;
    loop {
        let mut batch = Vec::new();
        while batch.len() < BATCH_BYTES
            && let Some(line) = read_line(&mut rows).await?
        {
            batch.extend(line);
        }
        if batch.is_empty() {
            return Ok(block_in_place(|| table.execute_batch("COMMIT"))?);
        }
        let step = block_in_place(|| insert(&table, key, &String::from_utf8_lossy(&batch)))?;
        if reported.elapsed() > REPORT_EVERY {
            progress(step)?;
            reported = Instant::now();
        }
    }
}

/// Gives the step of the last row. `words` are what a search looks in, without the names that every row has.
fn insert(table: &Connection, key: &str, lines: &str) -> Result<i64> {
    let mut insert = table.prepare(
        "INSERT INTO rows VALUES (?1 ->> ?2, ?1 ->> 'process', ?1 ->> 'name', ?1 ->> 'error' IS NOT NULL,
            (SELECT lower(group_concat(iif(type = 'text', json_quote(value), value), ' ')) FROM json_each(?1)
                WHERE key IN ('name', 'args', 'error', 'program', 'arguments', 'text')), ?1)",
    )?;
    lines.lines().try_for_each(|line| insert.execute((line, key)).map(drop))?;
    Ok(table.query_row("SELECT ? ->> 'step'", [lines.lines().last()], |row| row.get(0))?)
}

fn read<T>(
    app: &App,
    id: i64,
    table: Product,
    work: impl FnOnce(&Connection, &Record) -> Result<T>,
) -> Result<Json<T>> {
    let (_, record) = recorded(app, id)?;
    let path = table.ready(app, &record)?;
    block_in_place(|| {
        work(&with_unicode(Connection::open_with_flags(path, OpenFlags::SQLITE_OPEN_READ_ONLY)?)?, &record)
    })
    .map(Json)
}

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
struct ProcessFilter {
    /// A part of the program or its arguments.
    search: Option<String>,
}

/// The key of a row is its `process`.
#[utoipa::path(
    get, path = "/api/scenarios/{id}/processes", params(Paging, ProcessFilter),
    responses((status = OK, body = Page<TableRow>)),
)]
async fn list_processes(
    State(app): State<App>,
    Id(id): Id,
    Listing(paging, wanted): Listing<ProcessFilter>,
) -> Result<Json<Page<TableRow>>> {
    read(&app, id, PROCESSES, |table, _| paging.fetch(table, searching(wanted.search)))
}

/// Rows are searched as JSON, so the text is escaped as it is there.
fn searching(text: Option<String>) -> Filter {
    let escaped = text.map(|text| json!(text).to_string()).map(|quoted| quoted[1..quoted.len() - 1].to_owned());
    Filter::default().and("instr(words, lower(?))", escaped)
}

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
struct SyscallFilter {
    /// The first step.
    from: Option<i64>,
    /// The step after the last.
    to: Option<i64>,
    process: Option<i64>,
    /// Names, with commas between them.
    name: Option<String>,
    failed: Option<bool>,
    /// A part of the name, the arguments, the error or the program.
    search: Option<String>,
}

/// The key of a row is its `step`.
#[utoipa::path(
    get, path = "/api/scenarios/{id}/syscalls", params(Paging, SyscallFilter),
    responses((status = OK, body = Page<TableRow>)),
)]
async fn list_syscalls(
    State(app): State<App>,
    Id(id): Id,
    Listing(paging, wanted): Listing<SyscallFilter>,
) -> Result<Json<Page<TableRow>>> {
    let names =
        wanted.name.map(|names| json!(names.to_lowercase().split(',').map(str::trim).collect::<Vec<_>>()).to_string());
    let filter = searching(wanted.search)
        .and("id >= ?", wanted.from)
        .and("id < ?", wanted.to)
        .and("process = ?", wanted.process)
        .and("name IN (SELECT value FROM json_each(?))", names)
        .and("failed = ?", wanted.failed);
    read(&app, id, SYSCALLS, |table, _| paging.fetch(table, filter))
}

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
struct ConsoleFilter {
    /// The first step.
    from: Option<i64>,
    /// The step after the last.
    to: Option<i64>,
    /// A part of the text.
    search: Option<String>,
}

/// The key of a row is its `step`.
#[utoipa::path(
    get, path = "/api/scenarios/{id}/console", params(Paging, ConsoleFilter),
    responses((status = OK, body = Page<TableRow>)),
)]
async fn list_console(
    State(app): State<App>,
    Id(id): Id,
    Listing(paging, wanted): Listing<ConsoleFilter>,
) -> Result<Json<Page<TableRow>>> {
    let filter = searching(wanted.search).and("id >= ?", wanted.from).and("id < ?", wanted.to);
    read(&app, id, CONSOLE, |table, _| paging.fetch(table, filter))
}

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
struct Zoom {
    from: Option<i64>,
    to: Option<i64>,
    /// 200 by default, and at most 2,000.
    buckets: Option<u32>,
}

#[derive(Serialize, ToSchema)]
struct Activity {
    from: i64,
    to: i64,
    steps_per_bucket: u64,
    lanes: Vec<Lane>,
}

#[derive(Serialize, ToSchema)]
struct Lane {
    process: i64,
    /// For each bucket that has calls: its number, its calls, and those of them that failed.
    counts: Vec<[u64; 3]>,
}

/// Counts each process's system calls in equal stretches of steps.
#[utoipa::path(get, path = "/api/scenarios/{id}/activity", params(Zoom), responses((status = OK, body = Activity)))]
async fn get_activity(State(app): State<App>, Id(id): Id, Params(zoom): Params<Zoom>) -> Result<Json<Activity>> {
    let buckets = zoom.buckets.unwrap_or(200);
    if !(1..=MAX_BUCKETS).contains(&buckets) {
        return Err(Code::Invalid.at("buckets", format!("it is from 1 to {MAX_BUCKETS}")));
    }
    read(&app, id, SYSCALLS, |table, record| {
        let (from, to) = (zoom.from.unwrap_or(record.first_step), zoom.to.unwrap_or(record.last_step));
        if to < from {
            return Err(Code::Invalid.at("to", "it is before from"));
        }
        let steps_per_bucket = to.abs_diff(from).div_ceil(buckets.into()).max(1);
        let mut query = table
            .prepare("SELECT id, process, failed FROM rows INDEXED BY outline WHERE id >= ? AND id < ? ORDER BY id")?;
        let mut lanes = BTreeMap::<i64, Vec<[u64; 3]>>::new();
        for row in query.query_map([from, to], |row| row.try_into())? {
            let (step, process, failed): (i64, i64, bool) = row?;
            let (counts, bucket) = (lanes.entry(process).or_default(), step.abs_diff(from) / steps_per_bucket);
            match counts.last_mut() {
                Some([last, calls, failures]) if *last == bucket => {
                    *calls += 1;
                    *failures += u64::from(failed);
                }
                _ => counts.push([bucket, 1, failed.into()]),
            }
        }
        let lanes = lanes.into_iter().map(|(process, counts)| Lane { process, counts }).collect();
        Ok(Activity { from, to, steps_per_bucket, lanes })
    })
}
