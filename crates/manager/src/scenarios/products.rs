//! What replay tasks derive from a record: resources, which the server uses, and the files of actions.
//!
//! Each is a file in the record's folder. It is ready if it is there, since it is moved there when it is whole.

use std::path::PathBuf;

use axum::Json;
use axum::extract::State;
use axum::response::Response;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;
use utoipa_axum::routes;

use super::{recorded, tables};
use crate::child::{Child, Launch};
use crate::database::Queries;
use crate::error::{Code, Error, Result};
use crate::http::{self, Body, Id, Routes, Segment};
use crate::records::{self, RECORDING, Record};
use crate::store::Store;
use crate::tasks::{Outcome, Started, Task, TaskType, Work};
use crate::{App, store};

const INDEX: &str = "recording.rr.index";

pub fn routes() -> Routes {
    Routes::new()
        .routes(routes!(list_resources))
        .routes(routes!(list_actions))
        .routes(routes!(replay_scenario))
        .routes(routes!(download_output))
}

#[derive(Clone, Copy, Serialize, ToSchema)]
pub struct Product {
    pub name: &'static str,
    description: &'static str,
    deprecated: bool,
    #[serde(skip)]
    file: &'static str,
    #[serde(skip)]
    recipe: Recipe,
}

#[derive(Clone, Copy)]
enum Recipe {
    /// `retake verify` completes the index, and the file only marks that.
    Verify,
    /// The rows of the command of this name, in the order of this member.
    Table { key: &'static str },
    /// The command of this name writes the file.
    Output,
}

const fn product(name: &'static str, file: &'static str, recipe: Recipe, description: &'static str) -> Product {
    Product { name, description, deprecated: false, file, recipe }
}

pub const PROCESSES: Product =
    product("processes", "processes.sqlite", Recipe::Table { key: "process" }, "The table of processes");
pub const SYSCALLS: Product =
    product("syscalls", "syscalls.sqlite", Recipe::Table { key: "step" }, "The table of system calls");
pub const CONSOLE: Product = product(
    "console",
    "console.sqlite",
    Recipe::Table { key: "step" },
    "The serial console, with the step of each piece",
);
/// A recorder leaves an index, so the tables, which people wait for, come first.
pub const RESOURCES: [Product; 4] = [
    PROCESSES,
    SYSCALLS,
    CONSOLE,
    product("index", "verified", Recipe::Verify, "Checkpoints for seeks, with every hash checked"),
];
pub const ACTIONS: [Product; 2] = [
    product("pcap", "network.pcap", Recipe::Output, "Exports the network's frames"),
    product("screenshot", "screen.png", Recipe::Output, "Exports the screen at the end"),
];

impl Product {
    pub fn path(&self, app: &App, record: &Record) -> PathBuf {
        app.store.path(record.folder()).join(self.file)
    }

    pub fn ready(&self, app: &App, record: &Record) -> Result<PathBuf> {
        let missing = || Code::NotReady.because(format!("{:?} is not ready: replay the scenario for it", self.name));
        Some(self.path(app, record)).filter(|path| path.exists()).ok_or_else(missing)
    }

    fn named(all: &[Self], field: &str, name: &str) -> Result<Self> {
        all.iter().find(|product| product.name == name).copied().ok_or_else(|| {
            let names: Vec<_> = all.iter().map(|product| product.name).collect();
            Code::Invalid.at(field, format!("{name:?} is none of {}", names.join(", ")))
        })
    }

    /// `progress` is given the step that has been reached.
    async fn make(&self, app: &App, record: &Record, progress: impl Fn(i64) -> Result<()>) -> Result<()> {
        // Whoever opens an index first is its only writer, and that may be a view. A recorder has left a whole one.
        let aside = matches!(self.recipe, Recipe::Verify) && record.session_id.is_none();
        let aside = aside.then(|| app.store.work_folder()).transpose()?;
        let launch = match self.recipe {
            Recipe::Verify => match &aside {
                Some(aside) => {
                    let folder = records::link(app, &format!("{}/{RECORDING}", record.folder()), aside.path()).await?;
                    let arguments = vec!["verify".into(), Store::for_child(&format!("{folder}/{RECORDING}"))];
                    Launch { arguments, writes: vec![folder], ..Launch::default() }
                }
                None => record.command("verify", []),
            },
            Recipe::Table { .. } => Launch { is_heard: true, ..record.command(self.name, ["--json".into()]) },
            Recipe::Output => record.command(self.name, [format!("--output={}", self.file)]),
        };
        let mut child = Child::start(app, launch).await?;
        let draft = child.place.path().join(self.file);
        match self.recipe {
            Recipe::Verify => std::fs::write(&draft, "")?,
            Recipe::Table { key } => tables::fill(&draft, key, child.take_output()?, progress).await?,
            Recipe::Output => {}
        }
        child.finish().await?;
        if let Some(index) = aside.as_ref().map(|aside| aside.path().join(INDEX)).filter(|index| index.exists()) {
            std::fs::rename(index, app.store.path(record.folder()).join(INDEX))?;
            record.scenario_id.inspect(|&id| app.views.restart_those_of(id));
        }
        tokio::task::block_in_place(|| store::sync(&draft))?;
        Ok(std::fs::rename(draft, self.path(app, record))?)
    }
}

#[utoipa::path(get, path = "/api/resources", responses((status = OK, body = Vec<Product>)))]
async fn list_resources() -> Json<[Product; 4]> {
    Json(RESOURCES)
}

#[utoipa::path(get, path = "/api/actions", responses((status = OK, body = Vec<Product>)))]
async fn list_actions() -> Json<[Product; 2]> {
    Json(ACTIONS)
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct Replay {
    /// All by default.
    resources: Option<Vec<String>>,
    /// None by default.
    actions: Option<Vec<String>>,
}

/// Those of `all` that are named, in their own order.
fn choose(all: &[Product], field: &str, names: &[String]) -> Result<Vec<Product>> {
    for (index, name) in names.iter().enumerate() {
        Product::named(all, &format!("{field}[{index}]"), name)?;
    }
    Ok(all.iter().filter(|product| names.iter().any(|name| name == product.name)).copied().collect())
}

/// Starts a task that makes what is not ready yet, or gives the task that is already at the same work.
#[utoipa::path(post, path = "/api/scenarios/{id}/replay", request_body = Replay, responses((status = OK, body = Started)))]
async fn replay_scenario(State(app): State<App>, Id(id): Id, Body(replay): Body<Replay>) -> Result<Json<Started>> {
    let mut wanted = replay.resources.map_or(Ok(RESOURCES.into()), |names| choose(&RESOURCES, "resources", &names))?;
    wanted.extend(choose(&ACTIONS, "actions", &replay.actions.unwrap_or_default())?);
    let (_, record) = recorded(&app, id)?;
    let names: Vec<_> = wanted.iter().map(|product| product.name).collect();
    let name = format!("Replay for {}", if names.is_empty() { "nothing".into() } else { names.join(", ") });
    wanted.retain(|product| !product.path(&app, &record).exists());
    let (task, work) = app.store.change(|database| {
        // A page asks each time that it opens, which must not fill the list of tasks.
        let same = "scenario_id = ? AND type = 'REPLAY' AND name = ? AND (NOT finished OR ? AND status = 'SUCCESS')";
        match database.find::<Task>(same, (id, &name, wanted.is_empty()))? {
            Some(task) => Ok((task, None)),
            None => Work::create(&app, database, (TaskType::Replay, &name), None, Some(id))
                .map(|(task, work)| (task, Some(work))),
        }
    })?;
    if let Some(work) = work {
        tokio::spawn(async move {
            let outcome = tokio::select! {
                made = make_all(&app, &record, &wanted, &work) => made.map(|()| Outcome::SUCCESS),
                outcome = work.cancelled() => Ok(outcome),
            };
            work.finish(outcome);
        });
    }
    Ok(Json(Started { task }))
}

/// One that fails does not keep the others from being made.
async fn make_all(app: &App, record: &Record, wanted: &[Product], work: &Work) -> Result<()> {
    let (mut outcome, steps) = (Ok(()), (record.last_step - record.first_step).max(1) as f64);
    for (done, product) in wanted.iter().enumerate() {
        let _slot = app.replay_slots.acquire().await.map_err(Error::internal)?;
        let progress = |step: i64| {
            let part = ((step - record.first_step) as f64 / steps).clamp(0.0, 1.0);
            work.report(None, Some((done as f64 + part) / wanted.len() as f64))
        };
        progress(record.first_step)?;
        if !product.path(app, record).exists() {
            outcome = outcome.and(product.make(app, record, progress).await.map_err(|error| error.at(product.name)));
        }
    }
    outcome
}

/// Downloads what an action has exported.
#[utoipa::path(
    get, path = "/api/scenarios/{id}/outputs/{action}", params(("action" = String, Path)),
    responses((status = OK, content_type = "application/octet-stream")),
)]
async fn download_output(State(app): State<App>, Id(id): Id, Segment(action): Segment) -> Result<Response> {
    let (action, (name, record)) = (Product::named(&ACTIONS, "action", &action)?, recorded(&app, id)?);
    http::download(&action.ready(&app, &record)?, &format!("{name}-{}", action.file)).await
}
