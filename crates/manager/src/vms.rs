//! VMs, and their snapshots: the state of their disks, which no guest changes.

use axum::Json;
use axum::extract::State;
use rusqlite::Connection;
use serde::Deserialize;
use utoipa::{IntoParams, ToSchema};
use utoipa_axum::routes;

use crate::App;
use crate::database::{Queries, row};
use crate::error::{Code, Result};
use crate::files::File;
use crate::http::{Body, Filter, Id, Listing, Message, Name, Page, Paging, Routes, Search, Text};
use crate::scenarios::ScenarioRow;
use crate::sessions::Session;
use crate::store::Store;

/// No board takes more. One that takes less refuses when a session starts.
const MAX_MEMORY_MIB: u32 = 60 << 10;
const MAX_PROCESSORS: u32 = 16;

pub fn routes() -> Routes {
    Routes::new()
        .routes(routes!(register_vm, list_vms))
        .routes(routes!(get_vm, delete_vm))
        .routes(routes!(list_snapshots))
        .routes(routes!(get_snapshot))
}

row! {
    pub struct Vm ("VM", "(SELECT *, (SELECT min(id) FROM snapshots WHERE vm_id = vms.id) AS snapshot_id FROM vms)") {
        id: i64,
        name: String,
        snapshot_id: i64,
        kernel: Option<i64>,
        initrd: Option<i64>,
        append: Option<String>,
        disk: Option<i64>,
        cdrom: Option<i64>,
        memory_mib: u32,
        processors: u32,
        tablet: bool,
        network: bool,
        created: i64,
    }
}

row! {
    pub struct Snapshot ("snapshot", "(SELECT *, 'QEMU' AS type FROM snapshots)") {
        id: i64,
        pub vm_id: i64,
        name: String,
        /// Always `QEMU`, which scripts written for REVEN look for.
        r#type: String,
        created: i64,
    }
}

impl Vm {
    /// The options of `retake run` that describe it.
    pub fn options(&self, database: &Connection) -> Result<Vec<String>> {
        let mut options = vec![format!("--memory={}", self.memory_mib), format!("--smp={}", self.processors)];
        let files = [("kernel", self.kernel), ("initrd", self.initrd), ("disk", self.disk), ("cdrom", self.cdrom)];
        for (option, id) in files.into_iter().filter_map(|(option, id)| Some((option, id?))) {
            options.push(format!("--{option}={}", Store::for_child(&database.get::<File>(option, id)?.place())));
        }
        options.extend(self.append.iter().map(|text| format!("--append={text}")));
        options.extend(self.tablet.then(|| "--tablet".into()));
        options.extend(self.network.then(|| "--net".into()));
        Ok(options)
    }
}

/// Files are given by id. The kernel's file tells which kind of machine it is.
#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct NewVm {
    name: Name,
    kernel: Option<i64>,
    initrd: Option<i64>,
    /// The kernel's command line.
    append: Option<Text>,
    /// A raw or qcow2 image.
    disk: Option<i64>,
    cdrom: Option<i64>,
    /// 512 by default.
    memory_mib: Option<u32>,
    processors: Option<u32>,
    /// Adds a USB tablet, so that the guest's pointer stays under the user's.
    tablet: Option<bool>,
    /// Lets the guest reach the network, but not the host's loopback.
    network: Option<bool>,
}

fn count(field: &str, value: u32, most: u32) -> Result<u32> {
    if (1..=most).contains(&value) {
        Ok(value)
    } else {
        Err(Code::Invalid.at(field, format!("it is from 1 to {most}")))
    }
}

#[utoipa::path(post, path = "/api/vms", request_body = NewVm, responses((status = OK, body = Vm)))]
async fn register_vm(State(app): State<App>, Body(new): Body<NewVm>) -> Result<Json<Vm>> {
    let NewVm { kernel, initrd, disk, cdrom, .. } = new;
    let append = new.append.as_deref().map(str::trim).filter(|text| !text.is_empty());
    let memory_mib = count("memory_mib", new.memory_mib.unwrap_or(512), MAX_MEMORY_MIB)?;
    let processors = count("processors", new.processors.unwrap_or(1), MAX_PROCESSORS)?;
    if kernel.or(disk).or(cdrom).is_none() {
        return Err(Code::Invalid.at("kernel", "a VM needs a kernel, a disk or a cdrom to boot from"));
    }
    if kernel.is_none() && (initrd.is_some() || append.is_some()) {
        return Err(Code::Invalid.at(if initrd.is_some() { "initrd" } else { "append" }, "it needs a kernel"));
    }
    app.store.change(|database| {
        database.claim_name::<Vm>(&new.name, None)?;
        for (field, id) in [("kernel", kernel), ("initrd", initrd), ("disk", disk), ("cdrom", cdrom)] {
            if id.map(|id| database.get::<File>(field, id)).transpose()?.is_some_and(|file| file.bytes == 0) {
                return Err(Code::Invalid.at(field, "that file is empty"));
            }
        }
        let (tablet, network) = (new.tablet.unwrap_or(false), new.network.unwrap_or(false));
        database.execute(
            "INSERT INTO vms (name, kernel, initrd, append, disk, cdrom, memory_mib, processors, tablet, network)
             VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?)",
            (&*new.name, kernel, initrd, append, disk, cdrom, memory_mib, processors, tablet, network),
        )?;
        let id = database.last_insert_rowid();
        database.execute("INSERT INTO snapshots (vm_id, name) VALUES (?, 'base')", [id])?;
        database.get("id", id).map(Json)
    })
}

#[utoipa::path(get, path = "/api/vms", params(Paging, Search), responses((status = OK, body = Page<Vm>)))]
async fn list_vms(State(app): State<App>, Listing(paging, search): Listing<Search>) -> Result<Json<Page<Vm>>> {
    app.store.read(|database| paging.fetch(database, search.into())).map(Json)
}

#[utoipa::path(get, path = "/api/vms/{id}", responses((status = OK, body = Vm)))]
async fn get_vm(State(app): State<App>, Id(id): Id) -> Result<Json<Vm>> {
    app.store.read(|database| database.get("id", id)).map(Json)
}

/// Deletes a VM without scenarios or running sessions, with its snapshots, sessions and uncommitted records.
#[utoipa::path(delete, path = "/api/vms/{id}", responses((status = OK, body = Message)))]
async fn delete_vm(State(app): State<App>, Id(id): Id) -> Result<Json<Message>> {
    app.store.change(|database| {
        database.get::<Vm>("id", id)?;
        database.refuse_if_used::<Session>("vm_id = ? AND ended IS NULL", id)?;
        database.refuse_if_used::<ScenarioRow>("snapshot_id IN (SELECT id FROM snapshots WHERE vm_id = ?)", id)?;
        database.execute("DELETE FROM vms WHERE id = ?", [id])?;
        Ok(Message::of("the VM is deleted"))
    })
}

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
struct SnapshotFilter {
    name: Option<String>,
    search: Option<String>,
    vm_id: Option<i64>,
}

#[utoipa::path(
    get, path = "/api/snapshots", params(Paging, SnapshotFilter), responses((status = OK, body = Page<Snapshot>)),
)]
async fn list_snapshots(
    State(app): State<App>,
    Listing(paging, wanted): Listing<SnapshotFilter>,
) -> Result<Json<Page<Snapshot>>> {
    let filter = Filter::named(wanted.name, wanted.search).and("vm_id = ?", wanted.vm_id);
    app.store.read(|database| paging.fetch(database, filter)).map(Json)
}

#[utoipa::path(get, path = "/api/snapshots/{id}", responses((status = OK, body = Snapshot)))]
async fn get_snapshot(State(app): State<App>, Id(id): Id) -> Result<Json<Snapshot>> {
    app.store.read(|database| database.get("id", id)).map(Json)
}

/// The filters of things that belong to a snapshot.
#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub struct OfSnapshot {
    name: Option<String>,
    search: Option<String>,
    snapshot_id: Option<i64>,
}

impl From<OfSnapshot> for Filter {
    fn from(wanted: OfSnapshot) -> Self {
        Self::named(wanted.name, wanted.search).and("snapshot_id = ?", wanted.snapshot_id)
    }
}
