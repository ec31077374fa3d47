//! How pages sign in: a cookie that scripts cannot read, and a token that other sites cannot.

use std::collections::VecDeque;
use std::sync::Mutex;
use std::time::{Duration, Instant};

use axum::Json;
use axum::extract::State;
use axum::http::HeaderMap;
use axum::http::header::{COOKIE, SET_COOKIE};
use axum::response::IntoResponse;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;
use utoipa_axum::routes;

use super::Credentials;
use crate::error::{Code, Result};
use crate::http::{Body, Message, Routes};
use crate::{App, lock, random_word};

const LIFETIME: Duration = Duration::from_secs(7 * 24 * 3600);
/// One more signs the oldest out.
const MAX_LOGINS: usize = 1000;

pub fn routes() -> Routes {
    Routes::new().routes(routes!(log_in, get_login, log_out))
}

#[derive(Clone)]
pub struct Login {
    cookie: blake3::Hash,
    pub csrf_token: String,
    began: Instant,
}

pub struct Logins {
    /// Cookies do not tell ports apart, so their names do.
    cookie_name: String,
    is_secure: bool,
    all: Mutex<VecDeque<Login>>,
}

impl Logins {
    pub fn new(port: u16, is_secure: bool) -> Self {
        let prefix = if is_secure { "__Host-" } else { "" };
        Self { cookie_name: format!("{prefix}retake-{port}"), is_secure, all: Mutex::default() }
    }

    pub fn find(&self, headers: &HeaderMap) -> Option<Login> {
        let lines = headers.get_all(COOKIE).iter().map(|line| line.as_bytes());
        let start = format!("{}=", self.cookie_name);
        let cookies = lines.flat_map(|line| line.split(|&byte| byte == b';'));
        let mut offered = cookies.filter_map(|pair| pair.trim_ascii().strip_prefix(start.as_bytes())).map(blake3::hash);
        let all = lock(&self.all);
        offered
            .find_map(|cookie| all.iter().find(|own| own.cookie == cookie && own.began.elapsed() < LIFETIME).cloned())
    }

    fn set_cookie(&self, value: &str, lifetime: Duration) -> [(axum::http::HeaderName, String); 1] {
        let (name, secure) = (&self.cookie_name, if self.is_secure { "; Secure" } else { "" });
        let seconds = lifetime.as_secs();
        [(SET_COOKIE, format!("{name}={value}; Path=/; Max-Age={seconds}; HttpOnly; SameSite=Strict{secure}"))]
    }
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct LogIn {
    user: String,
    password: String,
}

#[derive(Serialize, ToSchema)]
struct LoggedIn {
    user: String,
    /// For the header `X-CSRF-Token`, and a WebSocket's parameter `csrf_token`.
    csrf_token: String,
}

/// Signs a page in. It is the one route that needs no other credential.
#[utoipa::path(post, path = "/api/login", request_body = LogIn, security(()), responses((status = OK, body = LoggedIn)))]
async fn log_in(State(app): State<App>, Body(LogIn { user, password }): Body<LogIn>) -> Result<impl IntoResponse> {
    if !app.access.account.admits(&Credentials { user: user.clone(), password }).await {
        return Err(super::wrong_credentials());
    }
    let (logins, cookie, csrf_token) = (&app.access.logins, random_word(32)?, random_word(32)?);
    let mut all = lock(&logins.all);
    all.truncate(MAX_LOGINS - 1);
    let login =
        Login { cookie: blake3::hash(cookie.as_bytes()), csrf_token: csrf_token.clone(), began: Instant::now() };
    all.push_front(login);
    Ok((logins.set_cookie(&cookie, LIFETIME), Json(LoggedIn { user, csrf_token })))
}

/// Gives a page that is signed in its token again.
#[utoipa::path(get, path = "/api/login", responses((status = OK, body = LoggedIn)))]
async fn get_login(State(app): State<App>, headers: HeaderMap) -> Result<Json<LoggedIn>> {
    let login =
        app.access.logins.find(&headers).ok_or_else(|| Code::Unauthorized.at("Cookie", "nobody is signed in"))?;
    Ok(Json(LoggedIn { user: app.access.account.user.clone(), csrf_token: login.csrf_token }))
}

/// Signs a page out.
#[utoipa::path(delete, path = "/api/login", responses((status = OK, body = Message)))]
async fn log_out(State(app): State<App>, headers: HeaderMap) -> impl IntoResponse {
    let logins = &app.access.logins;
    if let Some(login) = logins.find(&headers) {
        lock(&logins.all).retain(|other| other.cookie != login.cookie);
    }
    (logins.set_cookie("", Duration::ZERO), Message::of("signed out"))
}
