//! A decoded argument or field.

use std::borrow::Cow;
use std::fmt;

use serde::{Serialize, Serializer};

use crate::text::as_object;
use crate::{Hex, Text};

#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Value {
    Number(i64),
    Flag(bool),
    /// Also a pointer to something that could not be read. A null pointer is `null` in JSON.
    Address(u64),
    /// The name of a constant, flags joined by `|`, or a number that is best read in another base.
    Symbolic(Cow<'static, str>),
    /// With whether there was more than these bytes.
    Text(Text, bool),
    List(Vec<Value>),
    Fields(Vec<(Cow<'static, str>, Value)>),
}

impl Value {
    pub(crate) fn fields<const N: usize>(fields: [(&'static str, Value); N]) -> Self {
        Self::Fields(fields.into_iter().map(|(name, value)| (name.into(), value)).collect())
    }

    pub(crate) fn symbolic(text: impl Into<Cow<'static, str>>) -> Self {
        Self::Symbolic(text.into())
    }

    /// About how many bytes of memory it takes.
    pub(crate) fn footprint(&self) -> usize {
        let own = match self {
            Self::Text(text, _) => text.0.len(),
            Self::List(items) => items.iter().map(Self::footprint).sum(),
            Self::Fields(fields) => fields.iter().map(|(_, value)| value.footprint()).sum(),
            _ => 0,
        };
        size_of::<Self>() + own
    }

    pub(crate) fn hex(value: u64) -> Self {
        Self::symbolic(format!("{value:#x}"))
    }
}

/// Writes items with commas between them.
pub(crate) fn write_list<T>(
    f: &mut fmt::Formatter<'_>,
    [open, close]: [&str; 2],
    items: &[T],
    write: impl Fn(&T, &mut fmt::Formatter<'_>) -> fmt::Result,
) -> fmt::Result {
    f.write_str(open)?;
    for (index, item) in items.iter().enumerate() {
        f.write_str(if index == 0 { "" } else { ", " })?;
        write(item, f)?;
    }
    f.write_str(close)
}

impl fmt::Display for Value {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Number(number) => number.fmt(f),
            Self::Flag(flag) => flag.fmt(f),
            Self::Address(0) => f.write_str("NULL"),
            Self::Address(address) => Hex(*address).fmt(f),
            Self::Symbolic(name) => f.write_str(name),
            Self::Text(text, has_more) => text.fmt(f).and_then(|()| f.write_str(if *has_more { "..." } else { "" })),
            Self::List(items) => write_list(f, ["[", "]"], items, Self::fmt),
            Self::Fields(fields) => write_list(f, ["{", "}"], fields, |(name, value), f| write!(f, "{name}={value}")),
        }
    }
}

impl Serialize for Value {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        match self {
            Self::Number(number) => number.serialize(serializer),
            Self::Flag(flag) => flag.serialize(serializer),
            Self::Address(address) => (*address != 0).then_some(Hex(*address)).serialize(serializer),
            Self::Symbolic(name) => name.serialize(serializer),
            Self::Text(text, _) => text.serialize(serializer),
            Self::List(items) => items.serialize(serializer),
            Self::Fields(fields) => as_object(fields, serializer),
        }
    }
}
