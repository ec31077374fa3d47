//! The one user name and password that the server knows.

use std::str::FromStr;
use std::sync::OnceLock;

use argon2::Argon2;
use argon2::password_hash::phc::PasswordHash;
use argon2::password_hash::{PasswordHasher, PasswordVerifier};
use rusqlite::OptionalExtension;
use tokio::sync::Mutex;

use crate::error::{Error, Result};
use crate::store::Store;
use crate::{Config, random_word};

const MADE_USER: &str = "retake";

#[derive(Clone)]
pub struct Credentials {
    pub(crate) user: String,
    pub(crate) password: String,
}

impl Credentials {
    /// Digests compare in constant time.
    fn digest(&self) -> blake3::Hash {
        let parts = [&self.user, &self.password].map(|part| *blake3::hash(part.as_bytes()).as_bytes());
        blake3::hash(parts.as_flattened())
    }
}

impl FromStr for Credentials {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        match text.trim_end_matches(['\r', '\n']).split_once(':') {
            Some(("", _) | (_, "")) | None => Err("it must be USER:PASSWORD, and neither may be empty"),
            Some((user, password)) => Ok(Self { user: user.into(), password: password.into() }),
        }
    }
}

pub struct Account {
    pub user: String,
    /// Of the right credentials, once they have been seen. Later requests are then spared the slow hash.
    known: OnceLock<blake3::Hash>,
    /// The lock keeps a flood of guesses to one slow hash at a time.
    password_hash: Mutex<String>,
}

impl Account {
    /// Also gives the credentials, if they had to be made.
    pub fn establish(config: &Config, store: &Store) -> Result<(Self, Option<Credentials>)> {
        if let Some(credentials) = &config.credentials {
            return Ok((Self::of(credentials), None));
        }
        store.change(|database| {
            let stored = database.query_row("SELECT user, password_hash FROM account", (), |row| row.try_into());
            if let Some((user, hash)) = stored.optional()?.filter(|_| !config.reset_password) {
                return Ok((Self { user, known: OnceLock::new(), password_hash: Mutex::new(hash) }, None));
            }
            let made = Credentials { user: MADE_USER.into(), password: random_word(16)? };
            let hash = Argon2::default().hash_password_with_salt(made.password.as_bytes(), random_word(16)?.as_bytes());
            let hash = hash.map_err(Error::internal)?.to_string();
            database.execute("DELETE FROM account", ())?;
            database.execute("INSERT INTO account VALUES (?, ?)", (&made.user, hash))?;
            Ok((Self::of(&made), Some(made)))
        })
    }

    fn of(credentials: &Credentials) -> Self {
        Self { user: credentials.user.clone(), known: credentials.digest().into(), password_hash: Mutex::default() }
    }

    pub async fn admits(&self, offered: &Credentials) -> bool {
        if self.known.get().is_none() {
            let stored = self.password_hash.lock().await;
            let matches = |hash| Argon2::default().verify_password(offered.password.as_bytes(), &hash).is_ok();
            let is_right = || PasswordHash::new(&stored).is_ok_and(matches) && offered.user == self.user;
            if self.known.get().is_none() && tokio::task::block_in_place(is_right) {
                self.known.get_or_init(|| offered.digest());
            }
        }
        self.known.get() == Some(&offered.digest())
    }
}
