//! The schema's migrations, and reading rows as the structs that clients get.

use std::path::Path;

use rusqlite::functions::{Context, FunctionFlags};
use rusqlite::{Connection, OptionalExtension, Params};

use crate::error::{Code, Error, Result};

/// A database's `user_version` counts those that it has had.
const MIGRATIONS: &[&str] = &[include_str!("../migrations/1.sql")];
/// "RTKM".
const APPLICATION_ID: i32 = 0x5254_4b4d;

/// Replaces SQLite's `lower`, which knows only ASCII, so that searches ignore case in every script.
pub fn with_unicode(database: Connection) -> Result<Connection> {
    let flags = FunctionFlags::SQLITE_UTF8 | FunctionFlags::SQLITE_DETERMINISTIC;
    fn lower(call: &mut Context) -> rusqlite::Result<Option<String>> {
        Ok(call.get::<Option<String>>(0)?.map(|text| text.to_lowercase()))
    }
    database.create_scalar_function("lower", 1, flags, lower)?;
    Ok(database)
}

pub fn open(path: &Path) -> Result<Connection> {
    let mut database = with_unicode(Connection::open(path)?)?;
    let pragma = |name| database.pragma_query_value(None, name, |row| row.get::<_, i32>(0));
    let (application, version) = (pragma("application_id")?, pragma("user_version")?);
    let is_empty = !database.has("SELECT 1 FROM sqlite_schema", ())?;
    if application != APPLICATION_ID && !is_empty {
        return Err(Error::internal("its database is not one of retake's"));
    }
    let Some(missing) = MIGRATIONS.get(version as usize..) else {
        let known = MIGRATIONS.len();
        return Err(Error::internal(format!(
            "a newer retake has used it: its database has version {version}, not {known}"
        )));
    };
    database.execute_batch("PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; PRAGMA foreign_keys = ON")?;
    for (version, migration) in (version + 1..).zip(missing) {
        let transaction = database.transaction()?;
        transaction.execute_batch(migration)?;
        transaction.pragma_update(None, "application_id", APPLICATION_ID)?;
        transaction.pragma_update(None, "user_version", version)?;
        transaction.commit()?;
    }
    Ok(database)
}

/// A kind of thing that has an id.
pub trait Row: Sized {
    /// What messages call it.
    const KIND: &str;
    /// A table, or a query in brackets, with a column for each field.
    const SOURCE: &str;

    fn read(row: &rusqlite::Row) -> rusqlite::Result<Self>;
}

/// Declares a struct that is read from the columns of the same names.
macro_rules! row {
    ($(#[$about:meta])* pub struct $name:ident ($kind:literal, $source:literal) {
        $($(#[$meta:meta])* $visibility:vis $field:ident: $type:ty,)*
    }) => {
        #[derive(serde::Serialize, utoipa::ToSchema)]
        $(#[$about])*
        pub struct $name {
            $($(#[$meta])* $visibility $field: $type,)*
        }

        impl $crate::database::Row for $name {
            const KIND: &str = $kind;
            const SOURCE: &str = $source;

            fn read(row: &rusqlite::Row) -> rusqlite::Result<Self> {
                Ok(Self { $($field: row.get(stringify!($field).trim_start_matches("r#"))?,)* })
            }
        }
    };
}

/// Declares an enum that is stored and sent as its names in capitals, such as `NOT_READY`.
macro_rules! words {
    ($(#[$about:meta])* pub enum $name:ident { $($word:ident),* $(,)? }) => {
        $(#[$about])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize, utoipa::ToSchema)]
        #[serde(rename_all = "SCREAMING_SNAKE_CASE")]
        pub enum $name { $($word),* }

        impl rusqlite::ToSql for $name {
            fn to_sql(&self, place: rusqlite::types::Assign) -> rusqlite::Result<()> {
                rusqlite::ToSql::to_sql(&serde_json::json!(self).as_str(), place)
            }
        }

        impl rusqlite::types::FromSql for $name {
            fn column_result(value: rusqlite::types::ValueRef) -> rusqlite::types::FromSqlResult<Self> {
                serde_json::from_value(value.as_str()?.into()).map_err(rusqlite::types::FromSqlError::other)
            }
        }
    };
}

pub(crate) use {row, words};

/// A column that holds JSON.
#[derive(serde::Serialize)]
pub struct Document<T>(pub T);

impl<T: serde::de::DeserializeOwned> rusqlite::types::FromSql for Document<T> {
    fn column_result(value: rusqlite::types::ValueRef) -> rusqlite::types::FromSqlResult<Self> {
        serde_json::from_str(value.as_str()?).map(Self).map_err(rusqlite::types::FromSqlError::other)
    }
}

pub trait Queries {
    /// Whether the query has any row.
    fn has(&self, query: &str, parameters: impl Params) -> Result<bool>;

    /// The first row that meets `condition`, which may go on to give an order.
    fn find<T: Row>(&self, condition: &str, parameters: impl Params) -> Result<Option<T>>;

    /// The row with the id that the client gave in `field`.
    fn get<T: Row>(&self, field: &str, id: i64) -> Result<T> {
        self.find("id = ?", [id])?.ok_or_else(|| Code::NotFound.at(field, format!("there is no {} {id}", T::KIND)))
    }

    /// Inserts a row, and gives it back whole.
    fn create<T: Row>(&self, statement: &str, parameters: impl Params) -> Result<T>;

    /// Refuses to delete the thing `id` while a row meets `condition`, which has it as its parameter.
    fn refuse_if_used<T: Row>(&self, condition: &str, id: i64) -> Result<()>;

    /// Refuses a name that a row other than `own` has.
    fn claim_name<T: Row>(&self, name: &str, own: Option<i64>) -> Result<()> {
        match self.find::<T>("name = ? AND id IS NOT ?", (name, own))? {
            Some(_) => Err(Code::Duplicate.at("name", format!("there is a {} called {name:?} already", T::KIND))),
            None => Ok(()),
        }
    }
}

impl Queries for Connection {
    fn has(&self, query: &str, parameters: impl Params) -> Result<bool> {
        Ok(self.prepare(query)?.exists(parameters)?)
    }

    fn find<T: Row>(&self, condition: &str, parameters: impl Params) -> Result<Option<T>> {
        let query = format!("SELECT * FROM {} WHERE {condition} LIMIT 1", T::SOURCE);
        Ok(self.query_row(&query, parameters, T::read).optional()?)
    }

    fn create<T: Row>(&self, statement: &str, parameters: impl Params) -> Result<T> {
        self.execute(statement, parameters)?;
        self.get("id", self.last_insert_rowid())
    }

    fn refuse_if_used<T: Row>(&self, condition: &str, id: i64) -> Result<()> {
        let query = format!("SELECT id FROM {} WHERE {condition} LIMIT 1", T::SOURCE);
        match self.query_row(&query, [id], |row| row.get::<_, i64>(0)).optional()? {
            Some(user) => Err(Code::Conflict.at("id", format!("{} {user} is using it", T::KIND))),
            None => Ok(()),
        }
    }
}
