//! What someone at the machine has: its screen, its keyboard, its CD drive and its reset button.

use axum::Json;
use axum::extract::ws::{Message as Frame, WebSocket, WebSocketUpgrade};
use axum::extract::{FromRequestParts, State};
use axum::http::request::Parts;
use axum::response::Response;
use futures_util::{SinkExt, StreamExt};
use serde::Deserialize;
use serde_json::{Value, json};
use tokio::io::AsyncWriteExt;
use tokio::net::UnixStream;
use tokio_util::io::ReaderStream;
use utoipa::ToSchema;
use utoipa_axum::routes;

use super::{Machine, running};
use crate::App;
use crate::error::{Code, Error, Result};
use crate::files::Disc;
use crate::http::{self, Body, Id, MAX_BODY_BYTES, Message, Routes};

pub const VNC_OPTION: &str = "--vnc=unix:vnc,optional=on";
const VNC_SOCKET: &str = "vnc";

pub fn routes() -> Routes {
    Routes::new()
        .routes(routes!(open_screen))
        .routes(routes!(get_session_screen))
        .routes(routes!(press_keys))
        .routes(routes!(insert_cd))
        .routes(routes!(reset_session))
}

/// A request for a WebSocket.
pub struct Upgrade(pub WebSocketUpgrade);

impl<S: Send + Sync> FromRequestParts<S> for Upgrade {
    type Rejection = Error;

    async fn from_request_parts(parts: &mut Parts, state: &S) -> Result<Self> {
        let upgrade = WebSocketUpgrade::from_request_parts(parts, state).await;
        let upgrade = upgrade.map_err(|_| Code::Invalid.at("Upgrade", "this route is a WebSocket"))?;
        let limit = MAX_BODY_BYTES as usize;
        Ok(Self(upgrade.protocols(["binary"]).max_message_size(limit).max_frame_size(limit)))
    }
}

async fn with_screen(app: &App, id: i64) -> Result<std::sync::Arc<Machine>> {
    let (_, machine) = running(app, id).await?;
    if machine.has_screen { Ok(machine) } else { Err(Code::Conflict.at("id", "this machine has no screen")) }
}

/// A WebSocket that carries RFB in binary frames, for a VNC client in a page.
#[utoipa::path(get, path = "/api/sessions/{id}/screen/socket", responses((status = SWITCHING_PROTOCOLS)))]
async fn open_screen(State(app): State<App>, Id(id): Id, Upgrade(upgrade): Upgrade) -> Result<Response> {
    let server = with_screen(&app, id).await?.place.connect(VNC_SOCKET).await.map_err(|_| super::gone(&app, id))?;
    Ok(upgrade.on_upgrade(|socket| bridge(socket, server)))
}

async fn bridge(socket: WebSocket, mut server: UnixStream) {
    let ((mut sender, mut receiver), (pictures, mut events)) = (socket.split(), server.split());
    let output = async {
        let mut pictures = ReaderStream::with_capacity(pictures, 64 << 10);
        while let Some(Ok(piece)) = pictures.next().await {
            sender.send(Frame::Binary(piece)).await.ok()?;
        }
        sender.close().await.ok()
    };
    let input = async {
        loop {
            if let Frame::Binary(bytes) = receiver.next().await?.ok()? {
                events.write_all(&bytes).await.ok()?;
            }
        }
    };
    let _: Option<()> = tokio::select! {
        end = output => end,
        end = input => end,
    };
}

#[utoipa::path(get, path = "/api/sessions/{id}/screen.png", responses((status = OK, content_type = "image/png")))]
async fn get_session_screen(State(app): State<App>, Id(id): Id) -> Result<Response> {
    let machine = with_screen(&app, id).await?;
    machine.qmp.screenshot(&machine.place).await.map(http::png)
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct Keys {
    /// QEMU's names, such as `ctrl`, `alt` and `delete`.
    keys: Vec<String>,
}

/// Presses keys together, and releases them.
#[utoipa::path(post, path = "/api/sessions/{id}/keys", request_body = Keys, responses((status = OK, body = Message)))]
async fn press_keys(State(app): State<App>, Id(id): Id, Body(Keys { keys }): Body<Keys>) -> Result<Json<Message>> {
    if !(1..=16).contains(&keys.len()) {
        return Err(Code::Invalid.at("keys", "from 1 to 16 can be pressed together"));
    }
    let keys: Value = keys.iter().map(|key| json!({"type": "qcode", "data": key})).collect();
    let pressed = running(&app, id).await?.1.qmp.call("send-key", json!({"keys": keys})).await;
    pressed.map(|_| Message::of("the keys are pressed")).map_err(|error| error.code.at("keys", error))
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct Cd {
    /// With none, the drive is emptied.
    files: Vec<i64>,
}

/// Puts a CD with these files into the drive.
#[utoipa::path(post, path = "/api/sessions/{id}/cd", request_body = Cd, responses((status = OK, body = Message)))]
async fn insert_cd(State(app): State<App>, Id(id): Id, Body(Cd { files }): Body<Cd>) -> Result<Json<Message>> {
    let mut disc = Disc::default();
    app.store.read(|database| disc.add_all(database, "files", &files))?;
    running(&app, id).await?.1.order("retake-insert-files", json!({"files": disc.for_child()})).await?;
    Ok(Message::of(if disc.is_empty() { "the drive is empty" } else { "the CD is in the drive" }))
}

#[utoipa::path(post, path = "/api/sessions/{id}/reset", responses((status = OK, body = Message)))]
async fn reset_session(State(app): State<App>, Id(id): Id) -> Result<Json<Message>> {
    running(&app, id).await?.1.order("system_reset", json!({})).await?;
    Ok(Message::of("the machine is reset"))
}
