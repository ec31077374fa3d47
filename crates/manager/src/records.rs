//! Records. One belongs to the session that made it until it is committed to a scenario, which moves no file.

use std::path::Path;

use axum::Json;
use axum::extract::State;
use axum::response::Response;
use rusqlite::Connection;
use serde::Deserialize;
use serde_json::{Map, Value, json};
use utoipa::IntoParams;
use utoipa_axum::routes;

use crate::child::{Child, Launch, read_line};
use crate::database::{Document, Queries, row};
use crate::error::{Code, Error, Result};
use crate::http::{self, Filter, Id, Listing, Message, Page, Paging, Routes};
use crate::store::{RECORDS, Store};
use crate::{App, random_word};

/// The name of the file in a record's folder.
pub const RECORDING: &str = "recording.rr";

pub fn routes() -> Routes {
    Routes::new()
        .routes(routes!(list_records))
        .routes(routes!(get_record, delete_record))
        .routes(routes!(download_record))
}

row! {
    pub struct Record ("record", "(SELECT *, info ->> 'file_bytes' AS bytes, info ->> 'guest_seconds' AS guest_seconds,
            info ->> 'first_step' AS first_step, info ->> 'last_step' AS last_step,
            info ->> '$.machine.architecture' AS architecture, info ->> '$.machine.vga' IS TRUE AS has_screen
        FROM records)") {
        pub id: i64,
        pub name: String,
        pub session_id: Option<i64>,
        /// Set once it is committed.
        pub scenario_id: Option<i64>,
        bytes: i64,
        pub first_step: i64,
        pub last_step: i64,
        architecture: String,
        pub has_screen: bool,
        guest_seconds: Option<f64>,
        /// What `retake info --json` says of it.
        #[schema(value_type = Object)]
        info: Document<Value>,
        created: i64,
    }
}

impl Record {
    /// Its folder in the store, which also holds all that is derived from it.
    pub fn folder(&self) -> String {
        format!("{RECORDS}/{}", self.name)
    }

    /// A command of `retake` about this record. It may write the index beside the recording.
    pub fn command(&self, name: &str, options: impl IntoIterator<Item = String>) -> Launch {
        let start = [name.into(), Store::for_child(&format!("{}/{RECORDING}", self.folder()))];
        Launch {
            arguments: start.into_iter().chain(options).collect(),
            writes: vec![self.folder()],
            ..Launch::default()
        }
    }

    pub async fn download(&self, app: &App, name: &str) -> Result<Response> {
        http::download(&app.store.path(self.folder()).join(RECORDING), &format!("{name}.rr")).await
    }

    /// Makes a record of the recording in `draft`, in one transaction with `then`.
    pub async fn keep<T>(
        app: &App,
        draft: &Path,
        session_id: Option<i64>,
        then: impl FnOnce(&Connection, Self) -> Result<T>,
    ) -> Result<T> {
        let (info, name) = (describe(app, draft).await?, format!("record-{}", random_word(8)?));
        app.store.keep(draft, &format!("{RECORDS}/{name}"), |database| {
            let insert = "INSERT INTO records (name, session_id, info) VALUES (?, ?, ?)";
            then(database, database.create(insert, (&name, session_id, json!(info).to_string()))?)
        })
    }
}

/// Makes the file at `place` the recording in `draft` too, and gives that folder's place.
pub async fn link(app: &App, place: &str, draft: &Path) -> Result<String> {
    let (from, to) = (app.store.path(place), draft.join(RECORDING));
    if std::fs::hard_link(&from, &to).is_err() {
        tokio::fs::copy(&from, &to).await?;
    }
    place_of(app, draft)
}

fn place_of(app: &App, draft: &Path) -> Result<String> {
    Ok(draft.strip_prefix(app.store.path("")).map_err(Error::internal)?.display().to_string())
}

/// Refuses a file that is no recording, or a damaged one.
async fn describe(app: &App, draft: &Path) -> Result<Map<String, Value>> {
    let folder = place_of(app, draft)?;
    let file = Store::for_child(&format!("{folder}/{RECORDING}"));
    let arguments = vec!["info".into(), "--json".into(), file.clone()];
    let launch = Launch { arguments, reads: vec![folder], is_heard: true, ..Launch::default() };
    let mut child = Child::start(app, launch).await?;
    let line = read_line(&mut child.take_output()?).await?.unwrap_or_default();
    child.finish().await.map_err(|error| Code::Invalid.because(error.message.replace(&format!("{file}: "), "")))?;
    let mut info: Map<String, Value> = serde_json::from_slice(&line)?;
    info.remove("file");
    // SQLite's integers are signed.
    if !info.get("last_step").is_some_and(Value::is_i64) {
        return Err(Code::Invalid.because("the recording's steps are beyond 2^63"));
    }
    Ok(info)
}

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
struct RecordFilter {
    name: Option<String>,
    search: Option<String>,
    session_id: Option<i64>,
    committed: Option<bool>,
}

#[utoipa::path(get, path = "/api/records", params(Paging, RecordFilter), responses((status = OK, body = Page<Record>)))]
async fn list_records(
    State(app): State<App>,
    Listing(paging, wanted): Listing<RecordFilter>,
) -> Result<Json<Page<Record>>> {
    let filter = Filter::named(wanted.name, wanted.search)
        .and("session_id = ?", wanted.session_id)
        .and("(scenario_id IS NOT NULL) = ?", wanted.committed);
    app.store.read(|database| paging.fetch(database, filter)).map(Json)
}

#[utoipa::path(get, path = "/api/records/{id}", responses((status = OK, body = Record)))]
async fn get_record(State(app): State<App>, Id(id): Id) -> Result<Json<Record>> {
    app.store.read(|database| database.get("id", id)).map(Json)
}

#[utoipa::path(
    get, path = "/api/records/{id}/content", responses((status = OK, content_type = "application/octet-stream")),
)]
async fn download_record(State(app): State<App>, Id(id): Id) -> Result<Response> {
    let record: Record = app.store.read(|database| database.get("id", id))?;
    record.download(&app, &record.name).await
}

/// Deletes a record that is not committed.
#[utoipa::path(delete, path = "/api/records/{id}", responses((status = OK, body = Message)))]
async fn delete_record(State(app): State<App>, Id(id): Id) -> Result<Json<Message>> {
    app.store.change(|database| {
        if let Some(scenario) = database.get::<Record>("id", id)?.scenario_id {
            return Err(Code::Conflict.at("id", format!("it is committed: delete scenario {scenario} instead")));
        }
        database.execute("DELETE FROM records WHERE id = ?", [id])?;
        Ok(Message::of("the record is deleted"))
    })
}
