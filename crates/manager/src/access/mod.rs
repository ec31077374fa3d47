//! The gate that every request passes.
//!
//! A page of another site can make the user's browser send requests here, with the user's cookie. `Host` gives away one
//! that has pointed its own name at this address, `Origin` and `Sec-Fetch-Site` give away the rest, and a request that
//! changes something must also show a token that only our own pages can read.

mod account;
mod login;

use std::net::IpAddr;

use axum::extract::{Request, State};
use axum::http::header::{self, HeaderName};
use axum::http::request::Parts;
use axum::http::uri::Authority;
use axum::http::{HeaderValue, Method, StatusCode};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use base64::Engine;
use subtle::ConstantTimeEq;

pub use self::account::{Account, Credentials};
use self::login::Logins;
pub use self::login::routes;
use crate::error::{Code, Error, Result};
use crate::{App, Config};

const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self' blob: data:; \
    font-src 'self'; connect-src 'self'; form-action 'none'; frame-ancestors 'none'; base-uri 'none'";
const HEADERS: [(&str, &str); 6] = [
    ("content-security-policy", POLICY),
    ("x-content-type-options", "nosniff"),
    ("x-frame-options", "DENY"),
    ("cross-origin-resource-policy", "same-origin"),
    ("referrer-policy", "same-origin"),
    ("cache-control", "no-store"),
];

pub struct Access {
    account: Account,
    logins: Logins,
    host_names: Vec<String>,
    is_secure: bool,
}

impl Access {
    pub fn new(account: Account, config: &Config, port: u16) -> Self {
        let names = config.host_names.iter().map(String::as_str).chain([config.host.as_str(), "localhost"]);
        let (host_names, is_secure) = (names.filter_map(host_name).collect(), config.tls.is_some());
        Self { account, logins: Logins::new(port, is_secure), host_names, is_secure }
    }

    async fn admit(&self, request: &Parts) -> Result<()> {
        self.check_site(request)?;
        let path = request.uri.path();
        if !path.starts_with("/api/") {
            return Ok(());
        }
        if text(request, "sec-fetch-site").is_some_and(|site| !matches!(site, "same-origin" | "none")) {
            return Err(Code::Forbidden.at("Sec-Fetch-Site", "other sites may not use this server"));
        }
        if (&request.method, path) == (&Method::POST, "/api/login") {
            return Ok(());
        }
        match text(request, "authorization") {
            Some(value) => match basic_credentials(value) {
                Some(offered) if self.account.admits(&offered).await => Ok(()),
                _ => Err(wrong_credentials()),
            },
            None => self.check_login(request),
        }
    }

    fn check_site(&self, request: &Parts) -> Result<()> {
        let host = text(request, "host").unwrap_or_default();
        // No other site can have an address for its name. The port is free, since a tunnel changes it.
        let is_ours =
            |name: String| name.trim_matches(['[', ']']).parse::<IpAddr>().is_ok() || self.host_names.contains(&name);
        if host.contains(['@', '/']) || !host_name(host).is_some_and(is_ours) {
            return Err(Code::Forbidden.at("Host", format!("this server is not called {host:?}: see --allow-host")));
        }
        // A proxy in front may add TLS, but none takes it away.
        let is_same = |(scheme, place): (&str, &str)| {
            (scheme == "https" || scheme == "http" && !self.is_secure) && place.eq_ignore_ascii_case(host)
        };
        match text(request, "origin") {
            Some(origin) if !origin.split_once("://").is_some_and(is_same) => {
                Err(Code::Forbidden.at("Origin", "other sites may not use this server"))
            }
            _ => Ok(()),
        }
    }

    fn check_login(&self, request: &Parts) -> Result<()> {
        let login = self.logins.find(&request.headers);
        let login = login.ok_or_else(|| Code::Unauthorized.at("Authorization", "a user and a password are needed"))?;
        let (field, token) = if request.headers.contains_key(header::UPGRADE) {
            let mut pairs = request.uri.query().unwrap_or_default().split('&');
            ("csrf_token", pairs.find_map(|pair| pair.strip_prefix("csrf_token=")))
        } else if request.method.is_safe() {
            return Ok(());
        } else {
            ("X-CSRF-Token", text(request, "x-csrf-token"))
        };
        let is_right = token.is_some_and(|token| token.as_bytes().ct_eq(login.csrf_token.as_bytes()).into());
        if is_right { Ok(()) } else { Err(Code::Forbidden.at(field, "it is missing or wrong")) }
    }
}

/// A header that is not ASCII is there, and matches nothing.
fn text<'a>(request: &'a Parts, name: &str) -> Option<&'a str> {
    request.headers.get(name).map(|value| value.to_str().unwrap_or_default())
}

/// The name in `NAME`, `NAME:PORT` or a URL.
fn host_name(text: &str) -> Option<String> {
    let authority: Authority = text.trim().rsplit("://").next()?.trim_end_matches('/').parse().ok()?;
    Some(authority.host().trim_end_matches('.').to_ascii_lowercase())
}

fn basic_credentials(value: &str) -> Option<Credentials> {
    let (_, encoded) = value.split_once(' ').filter(|(scheme, _)| scheme.eq_ignore_ascii_case("basic"))?;
    String::from_utf8(base64::engine::general_purpose::STANDARD.decode(encoded.trim()).ok()?).ok()?.parse().ok()
}

fn wrong_credentials() -> Error {
    Code::Unauthorized.because("the user or the password is wrong")
}

pub async fn guard(State(app): State<App>, request: Request, next: Next) -> Response {
    let (parts, body) = request.into_parts();
    // A browser would answer a challenge with a dialogue of its own, and the pages have theirs.
    let is_browser = ["sec-fetch-mode", "x-requested-with"].iter().any(|name| parts.headers.contains_key(*name));
    let (method, uri) = (parts.method.clone(), parts.uri.clone());
    let mut response = match app.access.admit(&parts).await {
        Ok(()) => next.run(Request::from_parts(parts, body)).await,
        Err(refusal) => refusal.into_response(),
    };
    if response.status().is_server_error() {
        (app.tell)(&format!("{method} {}: {}", uri.path(), response.status()));
    }
    let challenge = (response.status() == StatusCode::UNAUTHORIZED && !is_browser)
        .then_some(("www-authenticate", "Basic realm=\"retake\", charset=\"UTF-8\""));
    for (name, value) in HEADERS.into_iter().chain(challenge) {
        response.headers_mut().insert(HeaderName::from_static(name), HeaderValue::from_static(value));
    }
    response
}
