//! Answers that several routes give.

use std::path::Path;

use axum::Json;
use axum::body::Body;
use axum::http::header::{CONTENT_DISPOSITION, CONTENT_LENGTH, CONTENT_TYPE};
use axum::response::{IntoResponse, Response};
use serde::Serialize;
use tokio_util::io::ReaderStream;
use utoipa::ToSchema;

use crate::error::Result;

pub const PNG: &str = "image/png";

#[derive(Serialize, ToSchema)]
pub struct Message {
    message: &'static str,
}

impl Message {
    pub fn of(message: &'static str) -> Json<Self> {
        Json(Self { message })
    }
}

pub fn png(picture: Vec<u8>) -> Response {
    ([(CONTENT_TYPE, PNG)], picture).into_response()
}

/// A browser saves it as `name`, and never shows it, whatever it holds.
pub async fn download(path: &Path, name: &str) -> Result<Response> {
    let file = tokio::fs::File::open(path).await?;
    let headers = [
        (CONTENT_TYPE, "application/octet-stream".to_owned()),
        (CONTENT_LENGTH, file.metadata().await?.len().to_string()),
        (CONTENT_DISPOSITION, disposition(name)),
    ];
    Ok((headers, Body::from_stream(ReaderStream::with_capacity(file, 256 << 10))).into_response())
}

/// As in RFC 6266: the name in ASCII for old clients, and then whole. Neither has a folder in it.
fn disposition(name: &str) -> String {
    let (name, is_plain) = (name.replace(['/', '\\'], "_"), |c: char| c.is_ascii_alphanumeric() || "-._".contains(c));
    let encode = |byte: u8| if is_plain(byte.into()) { char::from(byte).into() } else { format!("%{byte:02X}") };
    let (plain, whole) = (name.replace(|c| !is_plain(c), "_"), name.bytes().map(encode).collect::<String>());
    format!("attachment; filename=\"{plain}\"; filename*=UTF-8''{whole}")
}
