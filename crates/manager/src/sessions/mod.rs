//! Sessions: VMs that run, each as a child process, or wait for their turn to.

mod auto;
mod console;
mod desk;
mod life;
mod record;

use std::collections::HashMap;
use std::sync::Arc;

use axum::Json;
use axum::extract::State;
use rusqlite::Connection;
use serde::{Deserialize, Serialize};
use tokio::sync::{Semaphore, watch};
use utoipa::{IntoParams, ToSchema};
use utoipa_axum::routes;

pub use self::console::routes as console_routes;
pub use self::life::{Live, Machine};
use crate::App;
use crate::database::{Queries, row, words};
use crate::error::{Code, Error, Result};
use crate::http::{Body, Filter, Id, Listing, Message, Name, Page, Paging, Routes};
use crate::live_snapshots::LiveSnapshot;
use crate::tasks::SERVER_STOPPED;
use crate::vms::{Snapshot, Vm};

const MAX_QUEUED: usize = 1000;

pub fn routes() -> Routes {
    let own = Routes::new()
        .routes(routes!(start_session, list_sessions))
        .routes(routes!(get_session, delete_session))
        .routes(routes!(stop_session));
    own.merge(auto::routes()).merge(desk::routes()).merge(record::routes())
}

words! {
    pub enum SessionStatus { Queued, Starting, Running, Stopped, Failed }
}

row! {
    pub struct Session ("session", "(SELECT sessions.*, vm_id, vms.name AS vm_name,
            (SELECT id FROM tasks WHERE session_id = sessions.id AND ended IS NULL) AS task_id
        FROM sessions JOIN snapshots ON snapshots.id = snapshot_id JOIN vms ON vms.id = vm_id)") {
        id: i64,
        snapshot_id: i64,
        vm_id: i64,
        vm_name: String,
        status: SessionStatus,
        fail_reason: Option<String>,
        /// Known once it runs.
        has_screen: bool,
        /// Whether a record that was started by hand is running.
        recording: bool,
        /// The auto-record that is at work.
        task_id: Option<i64>,
        created: i64,
        ended: Option<i64>,
    }
}

impl Session {
    fn refuse_if_recording(&self) -> Result<()> {
        match self.task_id {
            Some(task) => Err(Code::Conflict.at("id", format!("the session is busy with task {task}"))),
            None if self.recording => Err(Code::Conflict.at("id", "the session is being recorded")),
            None => Ok(()),
        }
    }

    fn has_ended(&self) -> Error {
        let reason = self.fail_reason.as_ref().map(|reason| format!(": {reason}")).unwrap_or_default();
        Code::Conflict.at("id", format!("session {} has ended{reason}", self.id))
    }
}

/// The sessions that have not ended.
pub struct Sessions {
    all: watch::Sender<HashMap<i64, Arc<Live>>>,
    slots: Semaphore,
    limit: usize,
}

impl Sessions {
    pub fn new(limit: usize) -> Self {
        Self { all: watch::Sender::default(), slots: Semaphore::new(limit), limit }
    }

    fn find(&self, id: i64) -> Option<Arc<Live>> {
        self.all.borrow().get(&id).cloned()
    }

    pub fn running_and_queued(&self) -> (usize, usize) {
        let running = self.limit - self.slots.available_permits();
        (running, self.all.borrow().len().saturating_sub(running))
    }

    pub async fn all_ended(&self) {
        let _ = self.all.subscribe().wait_for(HashMap::is_empty).await;
    }
}

pub fn fail_interrupted(database: &Connection) -> Result<()> {
    let update =
        "UPDATE sessions SET status = ?, fail_reason = ?, recording = 0, ended = unixepoch() WHERE ended IS NULL";
    Ok(database.execute(update, (SessionStatus::Failed, SERVER_STOPPED)).map(drop)?)
}

fn get(app: &App, id: i64) -> Result<Session> {
    app.store.read(|database| database.get("id", id))
}

/// Why there is no machine to talk to.
fn gone(app: &App, id: i64) -> Error {
    get(app, id).map_or_else(|error| error, |session| session.has_ended())
}

fn live(app: &App, id: i64) -> Result<Arc<Live>> {
    app.sessions.find(id).ok_or_else(|| gone(app, id))
}

/// Waits until the session's machine runs.
pub async fn running(app: &App, id: i64) -> Result<(Arc<Live>, Arc<Machine>)> {
    let session = live(app, id)?;
    let machine = session.machine().await.ok_or_else(|| gone(app, id))?;
    Ok((session, machine))
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct NewSession {
    snapshot_id: i64,
    /// The name of the live snapshot to start from. Without one, the machine boots.
    live_snapshot: Option<Name>,
}

#[derive(Serialize, ToSchema)]
struct SessionStarted {
    session: Session,
    message: &'static str,
}

/// Answers at once. Calls on the session wait until it runs.
#[utoipa::path(post, path = "/api/sessions", request_body = NewSession, responses((status = OK, body = SessionStarted)))]
async fn start_session(State(app): State<App>, Body(new): Body<NewSession>) -> Result<Json<SessionStarted>> {
    let (session, live, plan) = app.store.change(|database| {
        let snapshot: Snapshot = database.get("snapshot_id", new.snapshot_id)?;
        let options = database.get::<Vm>("snapshot_id", snapshot.vm_id)?.options(database)?;
        let named = |name| LiveSnapshot::named(database, new.snapshot_id, "live_snapshot", name);
        new.live_snapshot.as_deref().map(named).transpose()?;
        let plan = life::Plan { options, live_snapshot: new.live_snapshot };
        if app.sessions.running_and_queued().1 >= MAX_QUEUED {
            return Err(Code::Busy.because(format!("{MAX_QUEUED} sessions are queued already")));
        }
        let insert = "INSERT INTO sessions (snapshot_id, status) VALUES (?, ?)";
        let session: Session = database.create(insert, (new.snapshot_id, SessionStatus::Queued))?;
        // Whoever can see the row must find the session too.
        let live = life::Listed::new(&app, &session);
        Ok((session, live, plan))
    })?;
    tokio::spawn(live.run(plan));
    Ok(Json(SessionStarted { session, message: "the session is starting" }))
}

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
struct SessionFilter {
    /// A part of the VM's name.
    search: Option<String>,
    snapshot_id: Option<i64>,
    /// Whether it has yet to end.
    active: Option<bool>,
}

#[utoipa::path(get, path = "/api/sessions", params(Paging, SessionFilter), responses((status = OK, body = Page<Session>)))]
async fn list_sessions(
    State(app): State<App>,
    Listing(paging, wanted): Listing<SessionFilter>,
) -> Result<Json<Page<Session>>> {
    let filter = Filter::default()
        .and("instr(lower(vm_name), lower(?))", wanted.search)
        .and("snapshot_id = ?", wanted.snapshot_id)
        .and("(ended IS NULL) = ?", wanted.active);
    app.store.read(|database| paging.fetch(database, filter)).map(Json)
}

#[utoipa::path(get, path = "/api/sessions/{id}", responses((status = OK, body = Session)))]
async fn get_session(State(app): State<App>, Id(id): Id) -> Result<Json<Session>> {
    get(&app, id).map(Json)
}

async fn stop(app: &App, id: i64) -> Result<()> {
    get(app, id)?;
    app.sessions.find(id).inspect(|session| session.stop.cancel());
    let _ = app.sessions.all.subscribe().wait_for(|all| !all.contains_key(&id)).await;
    Ok(())
}

/// Answers once the machine is gone. A record by hand is saved, and an auto-record is aborted.
#[utoipa::path(post, path = "/api/sessions/{id}/stop", responses((status = OK, body = Message)))]
async fn stop_session(State(app): State<App>, Id(id): Id) -> Result<Json<Message>> {
    stop(&app, id).await.map(|()| Message::of("the session is stopped"))
}

/// Stops the session, and forgets it with its tasks and its uncommitted records.
#[utoipa::path(delete, path = "/api/sessions/{id}", responses((status = OK, body = Message)))]
async fn delete_session(State(app): State<App>, Id(id): Id) -> Result<Json<Message>> {
    stop(&app, id).await?;
    app.store.change(|database| Ok(database.execute("DELETE FROM sessions WHERE id = ?", [id])?))?;
    Ok(Message::of("the session is deleted"))
}
