//! Tasks: work that goes on after the request that started it. Their state is in the database, and nowhere else.

use std::collections::HashMap;
use std::time::Duration;

use axum::Json;
use axum::extract::State;
use rusqlite::Connection;
use serde::Deserialize;
use tokio::sync::watch;
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;
use utoipa::IntoParams;
use utoipa_axum::routes;

use crate::App;
use crate::database::{Queries, row, words};
use crate::error::{Code, Result};
use crate::http::{self, Filter, Id, Listing, Message, Page, Paging, Params, Routes};

pub const SERVER_STOPPED: &str = "the server stopped";
const LONGEST_WAIT: Duration = Duration::from_secs(60);

pub fn routes() -> Routes {
    Routes::new().routes(routes!(list_tasks)).routes(routes!(get_task, delete_task)).routes(routes!(cancel_task))
}

words! {
    pub enum TaskType { AutoRecordBinary, AutoRecordAsmStub, Replay }
}

words! {
    pub enum TaskStatus { Pending, Running, Success, Failure, Aborted }
}

words! {
    pub enum RecorderStatus {
        NotReady, Ready, Recording, Recorded, Failed, Aborted, Timeout, RecordTimeout, RecordCompleted,
    }
}

row! {
    pub struct Task ("task", "(SELECT *, ended IS NOT NULL AS finished,
            (SELECT name FROM records WHERE id = record_id) AS record_name,
            (SELECT name FROM scenarios WHERE id = scenario_id) AS scenario_name,
            substr(coalesce(recorder_status, status), 1, 1)
                || lower(replace(substr(coalesce(recorder_status, status), 2), '_', ' ')) AS display_recorder_status
        FROM tasks)") {
        pub id: i64,
        r#type: TaskType,
        /// What it does, for people.
        name: String,
        session_id: Option<i64>,
        scenario_id: Option<i64>,
        scenario_name: Option<String>,
        status: TaskStatus,
        finished: bool,
        /// Only an auto-record has one.
        recorder_status: Option<RecorderStatus>,
        /// The same for people, or else the task's own status.
        display_recorder_status: String,
        fail_reason: Option<String>,
        record_id: Option<i64>,
        record_name: Option<String>,
        /// From 0 to 1, where it is known.
        progress: Option<f64>,
        created: i64,
        ended: Option<i64>,
    }
}

#[derive(serde::Serialize, utoipa::ToSchema)]
pub struct Started {
    pub task: Task,
}

/// The tasks at work, each with the way to cancel it.
#[derive(Default)]
pub struct Tasks(watch::Sender<HashMap<i64, CancellationToken>>);

impl Tasks {
    pub fn cancel(&self, id: i64) {
        self.0.borrow().get(&id).inspect(|token| token.cancel());
    }

    pub async fn finished(&self, id: i64) {
        let _ = self.0.subscribe().wait_for(|at_work| !at_work.contains_key(&id)).await;
    }

    pub async fn all_finished(&self) {
        let _ = self.0.subscribe().wait_for(HashMap::is_empty).await;
    }
}

/// How a task ends.
pub struct Outcome {
    pub status: TaskStatus,
    /// By default it follows from `status`, for a task that has a recorder.
    pub recorder_status: Option<RecorderStatus>,
    pub fail_reason: Option<String>,
    pub record_id: Option<i64>,
}

impl Outcome {
    pub const SUCCESS: Self =
        Self { status: TaskStatus::Success, recorder_status: None, fail_reason: None, record_id: None };

    pub fn failure(reason: impl ToString) -> Self {
        Self { status: TaskStatus::Failure, fail_reason: Some(reason.to_string()), ..Self::SUCCESS }
    }

    pub fn aborted(reason: &str) -> Self {
        Self { status: TaskStatus::Aborted, ..Self::failure(reason) }
    }

    /// Ends the task `id` so, unless it has ended. Without an id, it ends every task at work.
    pub fn store(&self, database: &Connection, id: Option<i64>) -> Result<()> {
        let usual = if self.status == TaskStatus::Aborted { RecorderStatus::Aborted } else { RecorderStatus::Failed };
        database.execute(
            "UPDATE tasks SET status = ?1, recorder_status = iif(recorder_status IS NULL, NULL, ?2), fail_reason = ?3,
                record_id = ?4, progress = iif(?1 = 'SUCCESS', 1, progress), ended = unixepoch()
             WHERE ended IS NULL AND (?5 IS NULL OR id = ?5)",
            (self.status, self.recorder_status.unwrap_or(usual), &self.fail_reason, self.record_id, id),
        )?;
        Ok(())
    }
}

pub fn fail_interrupted(database: &Connection) -> Result<()> {
    Outcome::failure(SERVER_STOPPED).store(database, None)
}

/// A task as its worker holds it.
pub struct Work {
    app: App,
    pub id: i64,
    cancelled: CancellationToken,
}

impl Work {
    pub fn create(
        app: &App,
        database: &Connection,
        (kind, name): (TaskType, &str),
        session_id: Option<i64>,
        scenario_id: Option<i64>,
    ) -> Result<(Task, Self)> {
        let recorder_status = (kind != TaskType::Replay).then_some(RecorderStatus::NotReady);
        let task: Task = database.create(
            "INSERT INTO tasks (type, name, session_id, scenario_id, status, recorder_status) VALUES (?, ?, ?, ?, ?, ?)",
            (kind, name, session_id, scenario_id, TaskStatus::Pending, recorder_status),
        )?;
        let work = Self { app: app.clone(), id: task.id, cancelled: app.stopping.child_token() };
        app.tasks.0.send_modify(|at_work| drop(at_work.insert(work.id, work.cancelled.clone())));
        Ok((task, work))
    }

    /// Waits until it is cancelled or the server stops, and tells how to end then.
    pub async fn cancelled(&self) -> Outcome {
        self.cancelled.cancelled().await;
        if self.app.stopping.is_cancelled() { Outcome::failure(SERVER_STOPPED) } else { Outcome::aborted("cancelled") }
    }

    /// Says that it runs, and how far it has come.
    pub fn report(&self, recorder_status: Option<RecorderStatus>, progress: Option<f64>) -> Result<()> {
        let update = "UPDATE tasks SET status = ?, recorder_status = ?, progress = ? WHERE id = ?";
        let values = (TaskStatus::Running, recorder_status, progress, self.id);
        self.app.store.change(|database| Ok(database.execute(update, values).map(drop)?))
    }

    pub fn finish(self, outcome: Result<Outcome>) {
        let outcome = outcome.unwrap_or_else(Outcome::failure);
        if let Err(error) = self.app.store.change(|database| outcome.store(database, Some(self.id))) {
            (self.app.tell)(&format!("cannot note the end of task {}: {error}", self.id));
        }
    }
}

impl Drop for Work {
    fn drop(&mut self) {
        self.app.tasks.0.send_modify(|at_work| drop(at_work.remove(&self.id)));
    }
}

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
struct TaskFilter {
    name: Option<String>,
    search: Option<String>,
    session_id: Option<i64>,
    scenario_id: Option<i64>,
    finished: Option<bool>,
}

#[utoipa::path(get, path = "/api/tasks", params(Paging, TaskFilter), responses((status = OK, body = Page<Task>)))]
async fn list_tasks(State(app): State<App>, Listing(paging, wanted): Listing<TaskFilter>) -> Result<Json<Page<Task>>> {
    let filter = Filter::named(wanted.name, wanted.search)
        .and("session_id = ?", wanted.session_id)
        .and("scenario_id = ?", wanted.scenario_id)
        .and("finished = ?", wanted.finished);
    app.store.read(|database| paging.fetch(database, filter)).map(Json)
}

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
struct Patience {
    /// Holds the answer back until the task is finished, for up to so many seconds. At most 60.
    wait: Option<f64>,
}

#[utoipa::path(get, path = "/api/tasks/{id}", params(Patience), responses((status = OK, body = Task)))]
async fn get_task(State(app): State<App>, Id(id): Id, Params(patience): Params<Patience>) -> Result<Json<Task>> {
    if let Some(wait) = patience.wait {
        let _ = timeout(http::seconds("wait", wait, LONGEST_WAIT.as_secs_f64())?, app.tasks.finished(id)).await;
    }
    app.store.read(|database| database.get("id", id)).map(Json)
}

/// Answers once the task is finished. One that was finished before stays as it is.
#[utoipa::path(post, path = "/api/tasks/{id}/cancel", responses((status = OK, body = Message)))]
async fn cancel_task(State(app): State<App>, Id(id): Id) -> Result<Json<Message>> {
    if app.store.read(|database| database.get::<Task>("id", id))?.finished {
        return Ok(Message::of("the task had finished"));
    }
    app.tasks.cancel(id);
    let finished = timeout(LONGEST_WAIT, app.tasks.finished(id)).await;
    finished.map_err(|_| Code::Timeout.at("id", "the task's machine does not answer: stop its session"))?;
    Ok(Message::of("the task is cancelled"))
}

/// Forgets a finished task. Its record stays.
#[utoipa::path(delete, path = "/api/tasks/{id}", responses((status = OK, body = Message)))]
async fn delete_task(State(app): State<App>, Id(id): Id) -> Result<Json<Message>> {
    app.store.change(|database| {
        if !database.get::<Task>("id", id)?.finished {
            return Err(Code::Conflict.at("id", "the task is at work: cancel it first"));
        }
        database.execute("DELETE FROM tasks WHERE id = ?", [id])?;
        Ok(Message::of("the task is deleted"))
    })
}
