//! Uploaded files, which are stored once for each content.

use axum::Json;
use axum::extract::{Request, State};
use axum::response::Response;
use rusqlite::Connection;
use serde::Deserialize;
use serde_json::{Value, json};
use tokio::io::{AsyncWriteExt, BufWriter};
use utoipa::IntoParams;
use utoipa_axum::routes;

use crate::App;
use crate::database::{Queries, row};
use crate::error::{Code, Result};
use crate::http::{self, Id, Listing, Message, Name, Page, Paging, Params, Routes, Search};
use crate::store::{FILES, Store};

/// Each is alone in its folder, so a disk image cannot name another upload as its backing file.
const CONTENT: &str = "content";
const AUTORUN_SCRIPTS: [&str; 3] = ["autorun.sh", "autorun.bat", "autorun.inf"];
const MAX_FILES_ON_DISC: usize = 1000;

pub fn routes() -> Routes {
    Routes::new()
        .routes(routes!(upload_file, list_files))
        .routes(routes!(get_file, delete_file))
        .routes(routes!(download_file))
}

row! {
    pub struct File ("file", "files") {
        pub id: i64,
        pub name: String,
        pub bytes: i64,
        /// BLAKE3, in hexadecimal.
        hash: String,
        created: i64,
    }
}

impl File {
    /// Its path in the store.
    pub fn place(&self) -> String {
        format!("{FILES}/{}/{CONTENT}", self.hash)
    }
}

/// The files that go on one CD.
#[derive(Default)]
pub struct Disc(Vec<File>);

impl Disc {
    pub fn add(&mut self, database: &Connection, field: &str, id: i64) -> Result<File> {
        let file: File = database.get(field, id)?;
        let name = file.name.to_lowercase();
        let reason = match self.0.iter().find(|other| other.name.to_lowercase() == name) {
            Some(other) if other.id == id => return Ok(file),
            Some(other) => format!("file {} is called {:?} too, and one CD cannot hold both", other.id, other.name),
            None if AUTORUN_SCRIPTS.contains(&name.as_str()) => format!("the CD has its own {name}"),
            None if u32::try_from(file.bytes).is_err() => "a file on a CD has less than 4 GiB".into(),
            None if self.0.len() == MAX_FILES_ON_DISC => format!("a CD holds at most {MAX_FILES_ON_DISC} files"),
            None => {
                self.0.push(database.get(field, id)?);
                return Ok(file);
            }
        };
        Err(Code::Invalid.at(field, reason))
    }

    pub fn add_all(&mut self, database: &Connection, field: &str, ids: &[i64]) -> Result<()> {
        ids.iter()
            .enumerate()
            .try_for_each(|(index, &id)| self.add(database, &format!("{field}[{index}]"), id).map(drop))
    }

    pub fn ids(&self) -> impl Iterator<Item = i64> {
        self.0.iter().map(|file| file.id)
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn for_child(&self) -> Value {
        self.0.iter().map(|file| json!({"name": file.name, "path": Store::for_child(&file.place())})).collect()
    }
}

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
struct Upload {
    /// What it is called in lists and on CDs.
    #[param(value_type = String)]
    name: Name,
}

/// Stores the body as a file. The same name with the same content gives the same file again.
#[utoipa::path(
    post, path = "/api/files", params(Upload), request_body(content_type = "application/octet-stream"),
    responses((status = OK, body = File)),
)]
async fn upload_file(State(app): State<App>, Params(upload): Params<Upload>, request: Request) -> Result<Json<File>> {
    let name = &*upload.name;
    if name.contains('/') || matches!(name, "." | "..") {
        return Err(Code::Invalid.at("name", "it must be a file's name, and no path"));
    }
    let (parts, body) = request.into_parts();
    let check_length = |so_far| http::refuse_if_longer(&parts.headers, so_far, app.limits.upload_bytes);
    check_length(0)?;
    let (draft, mut stream, mut hasher) = (app.store.work_folder()?, body.into_data_stream(), blake3::Hasher::new());
    let mut content = BufWriter::with_capacity(1 << 20, tokio::fs::File::create(draft.path().join(CONTENT)).await?);
    while let Some(piece) = http::next_piece(&mut stream).await? {
        check_length(hasher.update(&piece).count())?;
        content.write_all(&piece).await?;
    }
    content.flush().await?;
    let (hash, bytes) = (hasher.finalize().to_string(), hasher.count() as i64);
    app.store.keep(draft.path(), &format!("{FILES}/{hash}"), |database| {
        let insert = || database.create("INSERT INTO files (name, hash, bytes) VALUES (?, ?, ?)", (name, &hash, bytes));
        database.find("hash = ? AND name = ?", (&hash, name))?.map_or_else(insert, Ok).map(Json)
    })
}

#[utoipa::path(get, path = "/api/files", params(Paging, Search), responses((status = OK, body = Page<File>)))]
async fn list_files(State(app): State<App>, Listing(paging, search): Listing<Search>) -> Result<Json<Page<File>>> {
    app.store.read(|database| paging.fetch(database, search.into())).map(Json)
}

#[utoipa::path(get, path = "/api/files/{id}", responses((status = OK, body = File)))]
async fn get_file(State(app): State<App>, Id(id): Id) -> Result<Json<File>> {
    app.store.read(|database| database.get("id", id)).map(Json)
}

#[utoipa::path(get, path = "/api/files/{id}/content", responses((status = OK, content_type = "application/octet-stream")))]
async fn download_file(State(app): State<App>, Id(id): Id) -> Result<Response> {
    let file: File = app.store.read(|database| database.get("id", id))?;
    http::download(&app.store.path(file.place()), &file.name).await
}

/// Deletes a file that no VM or scenario uses.
#[utoipa::path(delete, path = "/api/files/{id}", responses((status = OK, body = Message)))]
async fn delete_file(State(app): State<App>, Id(id): Id) -> Result<Json<Message>> {
    app.store.change(|database| {
        database.get::<File>("id", id)?;
        database.refuse_if_used::<crate::vms::Vm>("?1 IN (kernel, initrd, disk, cdrom)", id)?;
        let in_scenario = "id IN (SELECT scenario_id FROM input_files WHERE file_id = ?)";
        database.refuse_if_used::<crate::scenarios::ScenarioRow>(in_scenario, id)?;
        database.execute("DELETE FROM files WHERE id = ?", [id])?;
        Ok(Message::of("the file is deleted"))
    })
}
