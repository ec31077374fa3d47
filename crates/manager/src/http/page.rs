//! Lists, which come in pages.

use axum::extract::FromRequestParts;
use axum::http::request::Parts;
use rusqlite::types::Value;
use rusqlite::{Connection, params_from_iter};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use super::request::parse_query;
use crate::database::Row;
use crate::error::{Code, Error, Result};

#[derive(Serialize, ToSchema)]
pub struct Page<T> {
    items: Vec<T>,
    /// How many pass the filters, on all pages.
    total: i64,
    /// What `after` takes for the next page, if there is one.
    next: Option<i64>,
}

impl<T> Page<T> {
    pub fn try_map<U>(self, convert: impl FnMut(T) -> Result<U>) -> Result<Page<U>> {
        let items = self.items.into_iter().map(convert).collect::<Result<_>>()?;
        Ok(Page { items, total: self.total, next: self.next })
    }
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub struct Paging {
    /// 100 by default, and at most 1,000.
    limit: Option<u32>,
    /// The `next` of the page before.
    after: Option<i64>,
    /// How many items to pass over.
    offset: Option<u32>,
    #[param(inline)]
    order: Option<Order>,
}

#[derive(Clone, Copy, Deserialize, ToSchema)]
#[serde(rename_all = "lowercase")]
enum Order {
    Asc,
    Desc,
}

impl Paging {
    pub const MAX_ITEMS: u32 = 1000;
    const USUAL_ITEMS: u32 = 100;
    const PARAMETERS: [&str; 4] = ["limit", "after", "offset", "order"];

    pub fn fetch<T: Row>(&self, database: &Connection, filter: Filter) -> Result<Page<T>> {
        let select = |what: &str, filter: &Filter| format!("SELECT {what} FROM {} WHERE {}", T::SOURCE, filter.sql());
        let total = database.query_row(&select("count(*)", &filter), filter.parameters(), |row| row.get(0))?;
        let (beyond, order) = match self.order {
            Some(Order::Desc) => ("id < ?", "DESC"),
            _ => ("id > ?", "ASC"),
        };
        let (filter, limit) = (filter.and(beyond, self.after), self.limit.unwrap_or(Self::USUAL_ITEMS) as usize);
        // One more tells whether there is a next page.
        let rest = format!("ORDER BY id {order} LIMIT {} OFFSET {}", limit + 1, self.offset.unwrap_or(0));
        let mut query = database.prepare(&format!("{} {rest}", select("*", &filter)))?;
        let rows = query.query_map(filter.parameters(), |row| Ok((row.get("id")?, T::read(row)?)))?;
        let mut rows = rows.collect::<Result<Vec<(i64, T)>, _>>()?;
        let has_more = rows.drain(limit.min(rows.len())..).count() > 0;
        let next = rows.last().filter(|_| has_more).map(|(id, _)| *id);
        Ok(Page { items: rows.into_iter().map(|(_, item)| item).collect(), total, next })
    }
}

/// A query string: which page, and a route's own filters.
pub struct Listing<F>(pub Paging, pub F);

impl<F: DeserializeOwned, S: Sync> FromRequestParts<S> for Listing<F> {
    type Rejection = Error;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self> {
        let is_paging = |pair: &&str| Paging::PARAMETERS.contains(&pair.split('=').next().unwrap_or_default());
        let (paging, own): (Vec<_>, Vec<_>) = parts.uri.query().unwrap_or_default().split('&').partition(is_paging);
        let paging: Paging = parse_query(&paging.join("&"))?;
        if paging.limit > Some(Paging::MAX_ITEMS) {
            return Err(Code::Invalid.at("limit", format!("a page has at most {} items", Paging::MAX_ITEMS)));
        }
        Ok(Self(paging, parse_query(&own.join("&"))?))
    }
}

/// Conditions that must all hold. A client's values reach SQL only as parameters.
#[derive(Default)]
pub struct Filter {
    conditions: Vec<&'static str>,
    values: Vec<Value>,
}

impl Filter {
    /// Adds a condition with one `?`, if there is a value for it.
    pub fn and(mut self, condition: &'static str, value: Option<impl Into<Value>>) -> Self {
        if let Some(value) = value {
            self.conditions.push(condition);
            self.values.push(value.into());
        }
        self
    }

    pub fn named(name: Option<String>, search: Option<String>) -> Self {
        Self::default().and("name = ?", name).and("instr(lower(name), lower(?))", search)
    }

    fn sql(&self) -> String {
        if self.conditions.is_empty() { "true".into() } else { self.conditions.join(" AND ") }
    }

    fn parameters(&self) -> impl rusqlite::Params {
        params_from_iter(&self.values)
    }
}

/// The filters of a list that has no others.
#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub struct Search {
    /// The whole name.
    name: Option<String>,
    /// A part of the name.
    search: Option<String>,
}

impl From<Search> for Filter {
    fn from(Search { name, search }: Search) -> Self {
        Self::named(name, search)
    }
}
