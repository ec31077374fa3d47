//! Takes requests apart. Each refusal names the field that is at fault.

use std::fmt::Display;
use std::ops::Deref;
use std::time::Duration;

use axum::body::{BodyDataStream, Bytes, HttpBody};
use axum::extract::{FromRequest, FromRequestParts, RawPathParams, Request};
use axum::http::HeaderMap;
use axum::http::header::{CONTENT_LENGTH, CONTENT_TYPE};
use axum::http::request::Parts;
use futures_util::StreamExt;
use serde::Deserialize;
use serde::de::DeserializeOwned;
use tokio::time::timeout;
use utoipa::ToSchema;

use crate::error::{Code, Error, Result};

/// Of a body that is JSON.
pub const MAX_BODY_BYTES: u64 = 1 << 20;
const MAX_SILENCE: Duration = Duration::from_secs(300);
const DRAINING_TIME: Duration = Duration::from_secs(10);

/// The id in the path.
pub struct Id(pub i64);

/// The path's last parameter, after the id.
pub struct Segment(pub String);

/// The query string.
pub struct Params<T>(pub T);

/// A JSON object. No body is an empty one.
pub struct Body<T>(pub T);

async fn path_parameters(parts: &mut Parts) -> Result<Vec<String>> {
    let found = RawPathParams::from_request_parts(parts, &()).await;
    let found = found.map_err(|_| Code::Invalid.at("id", "the path is not UTF-8"))?;
    Ok(found.iter().map(|(_, value)| value.into()).collect())
}

impl<S: Sync> FromRequestParts<S> for Id {
    type Rejection = Error;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self> {
        let text = path_parameters(parts).await?.into_iter().next().unwrap_or_default();
        text.parse().map(Self).map_err(|_| Code::Invalid.at("id", format!("{text:?} is no id, which is an integer")))
    }
}

impl<S: Sync> FromRequestParts<S> for Segment {
    type Rejection = Error;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self> {
        Ok(Self(path_parameters(parts).await?.pop().unwrap_or_default()))
    }
}

impl<T: DeserializeOwned, S: Sync> FromRequestParts<S> for Params<T> {
    type Rejection = Error;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self> {
        parse_query(parts.uri.query().unwrap_or_default()).map(Self)
    }
}

pub(super) fn parse_query<T: DeserializeOwned>(query: &str) -> Result<T> {
    let pairs = serde_urlencoded::Deserializer::new(form_urlencoded::parse(query.as_bytes()));
    serde_path_to_error::deserialize(pairs).map_err(blame)
}

impl<T: DeserializeOwned, S: Sync> FromRequest<S> for Body<T> {
    type Rejection = Error;

    async fn from_request(request: Request, _: &S) -> Result<Self> {
        let (parts, body) = request.into_parts();
        let (mut stream, mut bytes) = (body.into_data_stream(), Vec::new());
        refuse_if_longer(&parts.headers, 0, MAX_BODY_BYTES)?;
        while let Some(piece) = next_piece(&mut stream).await? {
            bytes.extend_from_slice(&piece);
            refuse_if_longer(&parts.headers, bytes.len() as u64, MAX_BODY_BYTES)?;
        }
        let kind = parts.headers.get(CONTENT_TYPE).and_then(|kind| kind.to_str().ok()?.split(';').next());
        if !bytes.is_empty() && !kind.is_some_and(|kind| kind.trim().eq_ignore_ascii_case("application/json")) {
            return Err(Code::MediaType.at("Content-Type", "it must be application/json"));
        }
        let text = bytes.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&bytes).trim_ascii();
        let value = serde_json::from_slice(if text.is_empty() { b"{}" } else { text });
        match value.map_err(|error| Code::Invalid.at("body", format!("this is not JSON: {error}")))? {
            object @ serde_json::Value::Object(_) => serde_path_to_error::deserialize(object).map(Self).map_err(blame),
            _ => Err(Code::Invalid.at("body", "it must be a JSON object")),
        }
    }
}

fn blame<E: Display>(error: serde_path_to_error::Error<E>) -> Error {
    let (path, reason) = (error.path().to_string(), error.inner().to_string());
    // Serde blames the object for these, and not its member.
    let member = ["missing field `", "duplicate field `"].iter().find_map(|start| reason.strip_prefix(start));
    let field = match (member.map(|member| member.trim_end_matches('`')), path.as_str()) {
        (Some(member), ".") => member.into(),
        (Some(member), _) => format!("{path}.{member}"),
        (None, _) => path,
    };
    Code::Invalid.at(&field, reason)
}

/// Judges a body by the length that it announces, and by the bytes that have come so far.
pub fn refuse_if_longer(headers: &HeaderMap, so_far: u64, limit: u64) -> Result<()> {
    let announced = headers.get(CONTENT_LENGTH).and_then(|length| length.to_str().ok()?.parse().ok());
    match announced.unwrap_or(0).max(so_far) {
        length if length > limit => Err(Code::TooLarge.at("body", format!("it may have at most {limit} bytes"))),
        _ => Ok(()),
    }
}

pub async fn next_piece(stream: &mut BodyDataStream) -> Result<Option<Bytes>> {
    let piece = timeout(MAX_SILENCE, stream.next()).await.map_err(|_| Code::Timeout.at("body", "it has stalled"))?;
    piece.transpose().map_err(|error| Code::Invalid.at("body", format!("it is cut short: {error}")))
}

/// A client that is still sending would see its connection reset, and not why it was refused.
pub(super) async fn drain_when_dropped(request: Request) -> Request {
    struct Rest(Option<BodyDataStream>);

    impl Drop for Rest {
        fn drop(&mut self) {
            if let (Some(rest), Ok(runtime)) = (self.0.take(), tokio::runtime::Handle::try_current()) {
                let pieces = rest.take_while(|piece| std::future::ready(piece.is_ok()));
                runtime.spawn(async { timeout(DRAINING_TIME, pieces.count()).await });
            }
        }
    }

    if request.body().is_end_stream() {
        return request;
    }
    request.map(|body| {
        let pieces = futures_util::stream::unfold(Rest(Some(body.into_data_stream())), async |mut rest| {
            let piece = rest.0.as_mut()?.next().await;
            rest.0.take_if(|_| !matches!(piece, Some(Ok(_))));
            Some((piece?, rest))
        });
        axum::body::Body::from_stream(pieces)
    })
}

pub fn seconds(field: &str, value: f64, most: f64) -> Result<Duration> {
    let span = Duration::try_from_secs_f64(value).ok().filter(|_| value <= most);
    span.ok_or_else(|| Code::Invalid.at(field, format!("it must be from 0 to {most} seconds")))
}

/// 1 to 253 bytes, not all blank, and without control characters.
#[derive(Deserialize, ToSchema)]
#[serde(try_from = "String")]
pub struct Name(String);

impl Name {
    /// What a CD has room for.
    pub const MAX_BYTES: usize = 253;
}

impl TryFrom<String> for Name {
    type Error = String;

    fn try_from(name: String) -> Result<Self, String> {
        match name {
            _ if name.trim().is_empty() => Err("it is blank".into()),
            _ if name.len() > Self::MAX_BYTES => Err(format!("it has more than {} bytes", Self::MAX_BYTES)),
            _ if name.contains(char::is_control) => Err("it holds a control character".into()),
            name => Ok(Self(name)),
        }
    }
}

/// Up to 64 KiB, without a NUL.
#[derive(Deserialize, ToSchema)]
#[serde(try_from = "String")]
pub struct Text(String);

impl TryFrom<String> for Text {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, &'static str> {
        match text {
            _ if text.len() > 64 << 10 => Err("it has more than 64 KiB"),
            _ if text.contains('\0') => Err("it holds a NUL"),
            text => Ok(Self(text)),
        }
    }
}

impl Deref for Name {
    type Target = str;

    fn deref(&self) -> &str {
        &self.0
    }
}

impl Deref for Text {
    type Target = str;

    fn deref(&self) -> &str {
        &self.0
    }
}
