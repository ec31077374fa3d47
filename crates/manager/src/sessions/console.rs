//! A session's first serial port.

use std::collections::VecDeque;

use axum::Json;
use axum::extract::State;
use axum::extract::ws::{Message as Frame, WebSocket};
use axum::response::Response;
use futures_util::{SinkExt, StreamExt};
use rusqlite::{Connection, OptionalExtension};
use serde::{Deserialize, Serialize};
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};
use tokio::process::ChildStdout;
use tokio::sync::watch;
use tokio::time::timeout;
use utoipa::{IntoParams, ToSchema};
use utoipa_axum::routes;

use super::desk::Upgrade;
use super::{Live, gone};
use crate::error::{Code, Result};
use crate::http::{self, Body, Id, Message, Params, Routes, Text};
use crate::{App, hex};

const KEPT_BYTES: usize = 1 << 20;

/// These only wait, and stop when their client leaves.
pub fn routes() -> Routes {
    Routes::new()
        .routes(routes!(read_console, type_on_console))
        .routes(routes!(wait_for_console))
        .routes(routes!(open_console))
}

/// The last that the guest has sent.
#[derive(Default)]
pub struct Console {
    /// The offset of the first byte that is kept.
    start: u64,
    bytes: VecDeque<u8>,
}

impl Console {
    /// What is kept from `offset` on, and where that starts.
    fn since(&self, offset: u64) -> (u64, Vec<u8>) {
        let skipped = offset.saturating_sub(self.start).min(self.bytes.len() as u64);
        (self.start + skipped, self.bytes.range(skipped as usize..).copied().collect())
    }

    pub(super) fn store(&self, database: &Connection, id: i64) -> Result<()> {
        let (start, bytes) = self.since(0);
        Ok(database.execute("INSERT INTO consoles VALUES (?, ?, ?)", (id, start as i64, bytes)).map(drop)?)
    }

    /// Follows the console of a session, which may have ended.
    fn of(app: &App, id: i64) -> Result<watch::Receiver<Self>> {
        if let Some(session) = app.sessions.find(id) {
            return Ok(session.console.subscribe());
        }
        super::get(app, id)?;
        let query = "SELECT start, bytes FROM consoles WHERE session_id = ?";
        let stored =
            app.store.read(|database| Ok(database.query_row(query, [id], |row| row.try_into()).optional()?))?;
        let (start, bytes): (i64, Vec<u8>) = stored.unwrap_or_default();
        Ok(watch::channel(Self { start: start as u64, bytes: bytes.into() }).1)
    }
}

pub(super) async fn follow(mut output: BufReader<ChildStdout>, console: watch::Sender<Console>) {
    while let Ok(piece @ [_, ..]) = output.fill_buf().await {
        console.send_modify(|console| {
            let dropped = (console.bytes.len() + piece.len()).saturating_sub(KEPT_BYTES);
            console.bytes.drain(..dropped);
            console.bytes.extend(piece);
            console.start += dropped as u64;
        });
        let length = piece.len();
        output.consume(length);
    }
}

/// It waits for the machine to run, and for the guest to take what was typed before.
async fn type_in(session: &Live, bytes: &[u8]) -> Option<()> {
    session.machine().await?.keyboard.lock().await.as_mut()?.write_all(bytes).await.ok()
}

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
struct Since {
    /// In bytes from the session's start.
    offset: Option<u64>,
}

#[derive(Serialize, ToSchema)]
struct Output {
    /// Where this part starts. It is later than asked for if the output before is no longer kept.
    offset: u64,
    /// How much the guest has sent in all.
    length: u64,
    /// As UTF-8, with U+FFFD for what is not.
    text: String,
    /// In hexadecimal.
    bytes: String,
}

#[utoipa::path(get, path = "/api/sessions/{id}/console", params(Since), responses((status = OK, body = Output)))]
async fn read_console(State(app): State<App>, Id(id): Id, Params(since): Params<Since>) -> Result<Json<Output>> {
    let (offset, bytes) = Console::of(&app, id)?.borrow().since(since.offset.unwrap_or(0));
    let (length, text) = (offset + bytes.len() as u64, String::from_utf8_lossy(&bytes).into());
    Ok(Json(Output { offset, length, text, bytes: hex(&bytes) }))
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct Typed {
    text: String,
}

#[utoipa::path(post, path = "/api/sessions/{id}/console", request_body = Typed, responses((status = OK, body = Message)))]
async fn type_on_console(State(app): State<App>, Id(id): Id, Body(typed): Body<Typed>) -> Result<Json<Message>> {
    type_in(&*super::live(&app, id)?, typed.text.as_bytes()).await.ok_or_else(|| gone(&app, id))?;
    Ok(Message::of("it is typed"))
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct Awaited {
    text: Text,
    /// In seconds: 60 by default, and at most a day.
    timeout: Option<f64>,
    /// Output before this does not count.
    offset: Option<u64>,
}

#[derive(Serialize, ToSchema)]
struct Match {
    /// Just past the text.
    offset: u64,
}

/// Answers once the guest has sent the text, which it may have done before.
#[utoipa::path(
    post, path = "/api/sessions/{id}/console/wait", request_body = Awaited, responses((status = OK, body = Match)),
)]
async fn wait_for_console(State(app): State<App>, Id(id): Id, Body(awaited): Body<Awaited>) -> Result<Json<Match>> {
    let patience = http::seconds("timeout", awaited.timeout.unwrap_or(60.0), 86_400.0)?;
    let (mut console, text, mut from) = (Console::of(&app, id)?, &*awaited.text, awaited.offset.unwrap_or(0));
    let finder = memchr::memmem::Finder::new(text);
    let search = async {
        loop {
            let (start, bytes) = console.borrow_and_update().since(from);
            if let Some(place) = finder.find(&bytes) {
                return Ok(Json(Match { offset: start + (place + text.len()) as u64 }));
            }
            from = from.max((start + bytes.len() as u64).saturating_sub(text.len() as u64));
            console.changed().await.map_err(|_| gone(&app, id))?;
        }
    };
    let late = || Code::Timeout.at("text", format!("{text:?} has not come in {} seconds", patience.as_secs_f64()));
    timeout(patience, search).await.map_err(|_| late())?
}

/// A WebSocket. It sends the output that is kept and all that follows in binary frames, and types what it is sent.
#[utoipa::path(get, path = "/api/sessions/{id}/console/socket", responses((status = SWITCHING_PROTOCOLS)))]
async fn open_console(State(app): State<App>, Id(id): Id, Upgrade(upgrade): Upgrade) -> Result<Response> {
    let console = Console::of(&app, id)?;
    Ok(upgrade.on_upgrade(move |socket| bridge(app, id, console, socket)))
}

async fn bridge(app: App, id: i64, mut console: watch::Receiver<Console>, socket: WebSocket) {
    let (mut sender, mut receiver) = socket.split();
    let output = async {
        let mut offset = 0;
        loop {
            let (start, bytes) = console.borrow_and_update().since(offset);
            offset = start + bytes.len() as u64;
            if !bytes.is_empty() {
                sender.send(Frame::binary(bytes)).await.ok()?;
            }
            if console.changed().await.is_err() {
                return sender.close().await.ok();
            }
        }
    };
    let input = async {
        while let Some(Ok(frame)) = receiver.next().await {
            if let (Frame::Binary(_) | Frame::Text(_), Some(session)) = (&frame, app.sessions.find(id)) {
                type_in(&session, &frame.into_data()).await;
            }
        }
    };
    tokio::select! {
        _ = output => {}
        () = input => {}
    }
}
