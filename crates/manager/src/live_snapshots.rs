//! Live snapshots: a running machine's whole state, each in a file that never changes, so sessions can share it.

use axum::Json;
use axum::extract::State;
use rusqlite::Connection;
use serde::{Deserialize, Serialize};
use serde_json::json;
use utoipa::ToSchema;
use utoipa_axum::routes;

use crate::database::{Queries, row};
use crate::error::{Code, Result};
use crate::http::{Body, Id, Listing, Message, Name, Page, Paging, Routes};
use crate::sessions::{self, Live, Machine};
use crate::store::{LIVE_SNAPSHOTS, Store};
use crate::vms::OfSnapshot;
use crate::{App, random_word};

const STATE: &str = "state";
const NAME_FIELD: &str = "live_snapshot_name";

pub fn routes() -> Routes {
    Routes::new()
        .routes(routes!(save_live_snapshot))
        .routes(routes!(load_live_snapshot))
        .routes(routes!(list_live_snapshots))
        .routes(routes!(get_live_snapshot, delete_live_snapshot))
}

row! {
    pub struct LiveSnapshot ("live snapshot", "live_snapshots") {
        id: i64,
        snapshot_id: i64,
        name: String,
        #[serde(skip)]
        folder: String,
        bytes: i64,
        created: i64,
    }
}

impl LiveSnapshot {
    fn find(database: &Connection, snapshot_id: i64, name: &str) -> Result<Option<Self>> {
        database.find("snapshot_id = ? AND name = ?", (snapshot_id, name))
    }

    pub fn named(database: &Connection, snapshot_id: i64, field: &str, name: &str) -> Result<Self> {
        let missing = || Code::NotFound.at(field, format!("this VM has no live snapshot called {name:?}"));
        Self::find(database, snapshot_id, name)?.ok_or_else(missing)
    }

    /// The name is looked up only now, since a snapshot can be replaced while a session waits.
    pub async fn load(app: &App, session: &Live, machine: &Machine, field: &str, name: &str) -> Result<()> {
        let saved = app.store.read(|database| Self::named(database, session.snapshot_id, field, name))?;
        let file = Store::for_child(&format!("{LIVE_SNAPSHOTS}/{}/{STATE}", saved.folder));
        machine.order("retake-load-state", json!({"file": file})).await
    }
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct Save {
    live_snapshot_name: Name,
    /// Otherwise a name that is taken is refused.
    replace: Option<bool>,
}

#[derive(Serialize, ToSchema)]
struct Saved {
    message: &'static str,
    live_snapshot: LiveSnapshot,
}

#[utoipa::path(post, path = "/api/sessions/{id}/save", request_body = Save, responses((status = OK, body = Saved)))]
async fn save_live_snapshot(State(app): State<App>, Id(id): Id, Body(save): Body<Save>) -> Result<Json<Saved>> {
    let (session, machine) = sessions::running(&app, id).await?;
    let (name, snapshot_id) = (&*save.live_snapshot_name, session.snapshot_id);
    let check_name = |database: &Connection| match LiveSnapshot::find(database, snapshot_id, name)? {
        Some(_) if save.replace != Some(true) => {
            Err(Code::Duplicate.at(NAME_FIELD, format!("this VM has a live snapshot called {name:?} already")))
        }
        _ => Ok(()),
    };
    app.store.read(check_name)?;
    let (_turn, (draft, file)) = (session.idle(&app).await?, machine.place.draft(STATE)?);
    machine.order("retake-save-state", json!({"file": file})).await?;
    let (folder, bytes) = (random_word(8)?, draft.path().join(STATE).metadata()?.len() as i64);
    let live_snapshot = app.store.keep(draft.path(), &format!("{LIVE_SNAPSHOTS}/{folder}"), |database| {
        check_name(database)?;
        database.execute("DELETE FROM live_snapshots WHERE snapshot_id = ? AND name = ?", (snapshot_id, name))?;
        let insert = "INSERT INTO live_snapshots (snapshot_id, name, folder, bytes) VALUES (?, ?, ?, ?)";
        database.create(insert, (snapshot_id, name, &folder, bytes))
    })?;
    Ok(Json(Saved { message: "the live snapshot is saved", live_snapshot }))
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct Load {
    live_snapshot_name: Name,
}

#[utoipa::path(post, path = "/api/sessions/{id}/load", request_body = Load, responses((status = OK, body = Message)))]
async fn load_live_snapshot(State(app): State<App>, Id(id): Id, Body(load): Body<Load>) -> Result<Json<Message>> {
    let (session, machine) = sessions::running(&app, id).await?;
    let _turn = session.idle(&app).await?;
    LiveSnapshot::load(&app, &session, &machine, NAME_FIELD, &load.live_snapshot_name).await?;
    Ok(Message::of("the live snapshot is loaded"))
}

#[utoipa::path(
    get, path = "/api/live-snapshots", params(Paging, OfSnapshot), responses((status = OK, body = Page<LiveSnapshot>)),
)]
async fn list_live_snapshots(
    State(app): State<App>,
    Listing(paging, wanted): Listing<OfSnapshot>,
) -> Result<Json<Page<LiveSnapshot>>> {
    app.store.read(|database| paging.fetch(database, wanted.into())).map(Json)
}

#[utoipa::path(get, path = "/api/live-snapshots/{id}", responses((status = OK, body = LiveSnapshot)))]
async fn get_live_snapshot(State(app): State<App>, Id(id): Id) -> Result<Json<LiveSnapshot>> {
    app.store.read(|database| database.get("id", id)).map(Json)
}

#[utoipa::path(delete, path = "/api/live-snapshots/{id}", responses((status = OK, body = Message)))]
async fn delete_live_snapshot(State(app): State<App>, Id(id): Id) -> Result<Json<Message>> {
    app.store.change(|database| {
        database.get::<LiveSnapshot>("id", id)?;
        database.execute("DELETE FROM live_snapshots WHERE id = ?", [id])?;
        Ok(Message::of("the live snapshot is deleted"))
    })
}
