//! Records that are started and stopped by hand, and committing any record to a scenario.

use axum::Json;
use axum::extract::State;
use rusqlite::Connection;
use serde::{Deserialize, Serialize};
use serde_json::json;
use tempfile::TempDir;
use utoipa::ToSchema;
use utoipa_axum::routes;

use super::{Session, running};
use crate::App;
use crate::database::Queries;
use crate::error::{Code, Result};
use crate::http::{Body, Id, Message, Routes};
use crate::records::{RECORDING, Record};
use crate::scenarios::Scenario;

pub fn routes() -> Routes {
    Routes::new().routes(routes!(start_record)).routes(routes!(stop_record)).routes(routes!(commit_record))
}

fn note_recording(database: &Connection, id: i64, recording: bool) -> Result<()> {
    Ok(database.execute("UPDATE sessions SET recording = ? WHERE id = ?", (recording, id)).map(drop)?)
}

pub(super) async fn keep(app: &App, id: i64, draft: TempDir) -> Result<Record> {
    Record::keep(app, draft.path(), Some(id), |_, record| Ok(record)).await
}

#[utoipa::path(post, path = "/api/sessions/{id}/record/start", responses((status = OK, body = Message)))]
async fn start_record(State(app): State<App>, Id(id): Id) -> Result<Json<Message>> {
    let (session, machine) = running(&app, id).await?;
    let (mut turn, (draft, file)) = (session.idle(&app).await?, machine.place.draft(RECORDING)?);
    machine.order("retake-begin-record", json!({"file": file})).await?;
    *turn = Some(draft);
    app.store.change(|database| note_recording(database, id, true))?;
    Ok(Message::of("the record has started"))
}

#[derive(Serialize, ToSchema)]
struct Recorded {
    message: &'static str,
    record: Record,
}

#[utoipa::path(post, path = "/api/sessions/{id}/record/stop", responses((status = OK, body = Recorded)))]
async fn stop_record(State(app): State<App>, Id(id): Id) -> Result<Json<Recorded>> {
    let (session, machine) = running(&app, id).await?;
    let not_recording = || Code::Conflict.at("id", "no record has been started by hand");
    // An auto-record would keep the turn for long.
    if !super::get(&app, id)?.recording {
        return Err(not_recording());
    }
    let mut turn = session.turn.lock().await;
    let draft = turn.take().ok_or_else(not_recording)?;
    app.store.change(|database| note_recording(database, id, false))?;
    match machine.qmp.call("retake-end-record", json!({})).await {
        Err(error) if error.code == Code::Invalid => {
            return Err(Code::Conflict.because(format!("the record could not be written: {error}")));
        }
        // A guest that has just switched off has completed it.
        Err(error) => session.ended().await.map_or(Ok(()), |reason| Err(error.code.because(reason)))?,
        Ok(_) => {}
    }
    Ok(Json(Recorded { message: "the record is saved", record: keep(&app, id, draft).await? }))
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct Commit {
    scenario_id: i64,
    /// Its name. The default is the session's latest that is not committed.
    record: Option<String>,
}

#[derive(Serialize, ToSchema)]
struct Committed {
    message: &'static str,
    scenario: Scenario,
}

/// Gives one of the session's records to a scenario that has none. The session may have ended.
#[utoipa::path(post, path = "/api/sessions/{id}/commit", request_body = Commit, responses((status = OK, body = Committed)))]
async fn commit_record(State(app): State<App>, Id(id): Id, Body(commit): Body<Commit>) -> Result<Json<Committed>> {
    app.store.change(|database| {
        database.get::<Session>("id", id)?;
        let scenario = Scenario::get(&app, database, "scenario_id", commit.scenario_id)?;
        let record: Option<Record> = match &commit.record {
            Some(name) => database.find("session_id = ? AND name = ?", (id, name))?,
            None => database.find("session_id = ? AND scenario_id IS NULL ORDER BY id DESC", [id])?,
        };
        let record = record.ok_or_else(|| Code::NotFound.at("record", "the session has no such record"))?;
        match record.scenario_id {
            // A client that has missed the answer can ask again.
            Some(owner) if owner == commit.scenario_id => {}
            Some(owner) => return Err(Code::Conflict.at("record", format!("it is committed to scenario {owner}"))),
            None => scenario.take_record(database, "scenario_id", &record)?,
        }
        let scenario = Scenario::get(&app, database, "scenario_id", commit.scenario_id)?;
        Ok(Json(Committed { message: "the record is committed", scenario }))
    })
}
