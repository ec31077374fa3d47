//! Why a request is refused or fails, and how a client is told.

use std::fmt::Display;
use std::io;

use axum::Json;
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use serde::Serialize;
use utoipa::ToSchema;

pub type Result<T, E = Error> = std::result::Result<T, E>;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum Code {
    Invalid,
    Unauthorized,
    Forbidden,
    NotFound,
    Method,
    Timeout,
    Duplicate,
    Conflict,
    NotReady,
    TooLarge,
    MediaType,
    Busy,
    Internal,
    NoSpace,
}

impl Code {
    fn status(self) -> StatusCode {
        match self {
            Self::Invalid => StatusCode::BAD_REQUEST,
            Self::Unauthorized => StatusCode::UNAUTHORIZED,
            Self::Forbidden => StatusCode::FORBIDDEN,
            Self::NotFound => StatusCode::NOT_FOUND,
            Self::Method => StatusCode::METHOD_NOT_ALLOWED,
            Self::Timeout => StatusCode::REQUEST_TIMEOUT,
            Self::Duplicate | Self::Conflict | Self::NotReady => StatusCode::CONFLICT,
            Self::TooLarge => StatusCode::PAYLOAD_TOO_LARGE,
            Self::MediaType => StatusCode::UNSUPPORTED_MEDIA_TYPE,
            Self::Busy => StatusCode::TOO_MANY_REQUESTS,
            Self::Internal => StatusCode::INTERNAL_SERVER_ERROR,
            Self::NoSpace => StatusCode::INSUFFICIENT_STORAGE,
        }
    }

    pub fn because(self, reason: impl Display) -> Error {
        Error { status: self.status().as_u16(), code: self, field: None, message: reason.to_string() }
    }

    pub fn at(self, field: &str, reason: impl Display) -> Error {
        self.because(reason).at(field)
    }
}

#[derive(Clone, Debug, Serialize, ToSchema, thiserror::Error)]
#[error("{message}")]
pub struct Error {
    status: u16,
    pub(crate) code: Code,
    /// The member of the body, the parameter or the header that is at fault.
    field: Option<String>,
    pub(crate) message: String,
}

/// The body of every answer that is not a success.
#[derive(Serialize, ToSchema)]
pub struct Failure {
    pub error: Error,
}

impl Error {
    pub(crate) fn internal(reason: impl Display) -> Self {
        Code::Internal.because(reason)
    }

    /// Blames `field`, unless another is blamed already.
    pub(crate) fn at(self, field: &str) -> Self {
        if self.field.is_some() {
            return self;
        }
        Self { field: Some(field.into()), message: format!("{field}: {}", self.message), ..self }
    }
}

impl IntoResponse for Error {
    fn into_response(self) -> Response {
        (self.code.status(), Json(Failure { error: self })).into_response()
    }
}

impl From<io::Error> for Error {
    fn from(error: io::Error) -> Self {
        use io::ErrorKind::{FileTooLarge, QuotaExceeded, StorageFull};
        match error.kind() {
            StorageFull | QuotaExceeded | FileTooLarge => Code::NoSpace.because(format!("the server's disk: {error}")),
            _ => Self::internal(error),
        }
    }
}

impl From<rusqlite::Error> for Error {
    fn from(error: rusqlite::Error) -> Self {
        let is_full = error.sqlite_error_code() == Some(rusqlite::ErrorCode::DiskFull);
        if is_full { Code::NoSpace } else { Code::Internal }.because(format!("the database: {error}"))
    }
}

impl From<serde_json::Error> for Error {
    fn from(error: serde_json::Error) -> Self {
        Self::internal(format!("unexpected JSON: {error}"))
    }
}

impl From<tokio::task::JoinError> for Error {
    fn from(error: tokio::task::JoinError) -> Self {
        Self::internal(error)
    }
}
