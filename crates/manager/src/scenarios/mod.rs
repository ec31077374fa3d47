//! Scenarios: a name and input files, and in the end a record with what has been derived from it.

mod products;
mod questions;
mod tables;

use axum::Json;
use axum::extract::State;
use axum::response::Response;
use rusqlite::{Connection, OptionalExtension, Statement};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;
use utoipa_axum::routes;

use self::products::Product;
use crate::App;
use crate::database::{Document, Queries, Row, row};
use crate::error::{Code, Result};
use crate::files::{Disc, File};
use crate::http::{Body, Id, Listing, Message, Name, Page, Paging, Routes, Text};
use crate::records::{self, Record};
use crate::vms::{OfSnapshot, Snapshot};

pub fn routes() -> Routes {
    let own = Routes::new()
        .routes(routes!(create_scenario, list_scenarios))
        .routes(routes!(get_scenario, update_scenario, delete_scenario))
        .routes(routes!(download_scenario_record, import_record));
    own.merge(products::routes()).merge(questions::routes()).merge(tables::routes())
}

row! {
    pub struct ScenarioRow ("scenario", "(SELECT *,
            (SELECT json_group_array(file_id ORDER BY place) FROM input_files WHERE scenario_id = id) AS input_files
        FROM scenarios)") {
        id: i64,
        name: String,
        description: String,
        snapshot_id: Option<i64>,
        /// They go on the CD of an auto-record for this scenario.
        #[schema(value_type = Vec<i64>)]
        input_files: Document<Vec<i64>>,
        /// Is only kept, for scripts written for REVEN: `autorun.sh` works from any mount point.
        cdrom_mount_point: Option<String>,
        created: i64,
    }
}

#[derive(Serialize, ToSchema)]
pub struct Scenario {
    #[serde(flatten)]
    row: ScenarioRow,
    record: Option<Record>,
    /// The names of those that are ready.
    resources: Vec<&'static str>,
    /// The names of the actions whose files are ready.
    outputs: Vec<&'static str>,
}

impl Scenario {
    pub fn get(app: &App, database: &Connection, field: &str, id: i64) -> Result<Self> {
        Self::complete(app, &mut Self::record_query(database)?, database.get(field, id)?)
    }

    /// Preparing it takes longer than running it, so a list does that once.
    fn record_query(database: &Connection) -> Result<Statement<'_>> {
        Ok(database.prepare(&format!("SELECT * FROM {} WHERE scenario_id = ?", Record::SOURCE))?)
    }

    fn complete(app: &App, record_query: &mut Statement, row: ScenarioRow) -> Result<Self> {
        let record = record_query.query_row([row.id], Record::read).optional()?;
        let is_ready = |product: &&Product| record.as_ref().is_some_and(|record| product.path(app, record).exists());
        let ready = |products: &[Product]| products.iter().filter(is_ready).map(|product| product.name).collect();
        Ok(Self { resources: ready(&products::RESOURCES), outputs: ready(&products::ACTIONS), row, record })
    }

    pub fn input_files(&self) -> &[i64] {
        &self.row.input_files.0
    }

    pub fn refuse_if_recorded(&self, field: &str) -> Result<()> {
        match self.record {
            Some(_) => Err(Code::Conflict.at(field, format!("scenario {} has a record already", self.row.id))),
            None => Ok(()),
        }
    }

    pub fn take_record(&self, database: &Connection, field: &str, record: &Record) -> Result<()> {
        self.refuse_if_recorded(field)?;
        Ok(database.execute("UPDATE records SET scenario_id = ? WHERE id = ?", (self.row.id, record.id)).map(drop)?)
    }
}

/// The name and the record of the scenario whose id is in the path.
pub fn recorded(app: &App, id: i64) -> Result<(String, Record)> {
    let Scenario { row, record, .. } = app.store.read(|database| Scenario::get(app, database, "id", id))?;
    Ok((row.name, record.ok_or_else(|| Code::Conflict.at("id", format!("scenario {id} has no record yet")))?))
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct NewScenario {
    name: Name,
    /// A scenario for an imported recording needs none.
    snapshot_id: Option<i64>,
    description: Option<Text>,
}

#[utoipa::path(post, path = "/api/scenarios", request_body = NewScenario, responses((status = OK, body = Scenario)))]
async fn create_scenario(State(app): State<App>, Body(new): Body<NewScenario>) -> Result<Json<Scenario>> {
    app.store.change(|database| {
        database.claim_name::<ScenarioRow>(&new.name, None)?;
        new.snapshot_id.map(|id| database.get::<Snapshot>("snapshot_id", id)).transpose()?;
        let row = database.create(
            "INSERT INTO scenarios (name, description, snapshot_id) VALUES (?, ?, ?)",
            (&*new.name, new.description.as_deref().unwrap_or_default(), new.snapshot_id),
        )?;
        Scenario::complete(&app, &mut Scenario::record_query(database)?, row).map(Json)
    })
}

#[utoipa::path(get, path = "/api/scenarios", params(Paging, OfSnapshot), responses((status = OK, body = Page<Scenario>)))]
async fn list_scenarios(
    State(app): State<App>,
    Listing(paging, wanted): Listing<OfSnapshot>,
) -> Result<Json<Page<Scenario>>> {
    app.store.read(|database| {
        let mut query = Scenario::record_query(database)?;
        paging.fetch(database, wanted.into())?.try_map(|row| Scenario::complete(&app, &mut query, row)).map(Json)
    })
}

#[utoipa::path(get, path = "/api/scenarios/{id}", responses((status = OK, body = Scenario)))]
async fn get_scenario(State(app): State<App>, Id(id): Id) -> Result<Json<Scenario>> {
    app.store.read(|database| Scenario::get(&app, database, "id", id)).map(Json)
}

/// What is left out or null stays as it is.
#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct ScenarioChanges {
    name: Option<Name>,
    description: Option<Text>,
    input_files: Option<Vec<i64>>,
    cdrom_mount_point: Option<Text>,
}

#[utoipa::path(
    patch, path = "/api/scenarios/{id}", request_body = ScenarioChanges, responses((status = OK, body = Scenario)),
)]
async fn update_scenario(
    State(app): State<App>,
    Id(id): Id,
    Body(changes): Body<ScenarioChanges>,
) -> Result<Json<Scenario>> {
    app.store.change(|database| {
        database.get::<ScenarioRow>("id", id)?;
        let name = changes.name.as_deref();
        name.map(|name| database.claim_name::<ScenarioRow>(name, Some(id))).transpose()?;
        database.execute(
            "UPDATE scenarios SET name = coalesce(?, name), description = coalesce(?, description),
                cdrom_mount_point = coalesce(?, cdrom_mount_point) WHERE id = ?",
            (name, changes.description.as_deref(), changes.cdrom_mount_point.as_deref(), id),
        )?;
        if let Some(files) = &changes.input_files {
            let mut disc = Disc::default();
            disc.add_all(database, "input_files", files)?;
            database.execute("DELETE FROM input_files WHERE scenario_id = ?", [id])?;
            for (place, file) in (0..).zip(disc.ids()) {
                database.execute("INSERT INTO input_files VALUES (?, ?, ?)", [id, place, file])?;
            }
        }
        Scenario::get(&app, database, "id", id).map(Json)
    })
}

/// Deletes the scenario with its record, cancels its replays and closes its views.
#[utoipa::path(delete, path = "/api/scenarios/{id}", responses((status = OK, body = Message)))]
async fn delete_scenario(State(app): State<App>, Id(id): Id) -> Result<Json<Message>> {
    app.store.change(|database| {
        database.get::<ScenarioRow>("id", id)?;
        let mut replays = database.prepare("SELECT id FROM tasks WHERE scenario_id = ? AND type = 'REPLAY'")?;
        replays.query_map([id], |row| row.get(0))?.try_for_each(|task| task.map(|task| app.tasks.cancel(task)))?;
        Ok(database.execute("DELETE FROM scenarios WHERE id = ?", [id])?)
    })?;
    app.views.close_those_of(id).await;
    Ok(Message::of("the scenario is deleted"))
}

#[utoipa::path(
    get, path = "/api/scenarios/{id}/record", responses((status = OK, content_type = "application/octet-stream")),
)]
async fn download_scenario_record(State(app): State<App>, Id(id): Id) -> Result<Response> {
    let (name, record) = recorded(&app, id)?;
    record.download(&app, &name).await
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct Import {
    file_id: i64,
}

/// Takes an uploaded recording as the scenario's record. The file can be deleted afterwards.
#[utoipa::path(post, path = "/api/scenarios/{id}/record", request_body = Import, responses((status = OK, body = Scenario)))]
async fn import_record(State(app): State<App>, Id(id): Id, Body(import): Body<Import>) -> Result<Json<Scenario>> {
    let file: File = app.store.read(|database| {
        Scenario::get(&app, database, "id", id)?.refuse_if_recorded("id")?;
        database.get("file_id", import.file_id)
    })?;
    let draft = app.store.work_folder()?;
    records::link(&app, &file.place(), draft.path()).await?;
    let adopt = |database: &Connection, record: Record| {
        Scenario::get(&app, database, "id", id)?.take_record(database, "id", &record)?;
        Scenario::get(&app, database, "id", id).map(Json)
    };
    let kept = Record::keep(&app, draft.path(), None, adopt).await;
    kept.map_err(|error| if error.code == Code::Invalid { error.at("file_id") } else { error })
}
