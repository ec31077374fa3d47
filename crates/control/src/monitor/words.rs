//! The arguments on a monitor line, taken one by one.

use super::expression::{self, Registers};
use crate::error::{Result, refuse};

pub(super) struct Words<'a>(&'a str);

impl<'a> Words<'a> {
    pub fn new(line: &'a str) -> Self {
        Self(line.trim())
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn rest(&self) -> &'a str {
        self.0
    }

    fn take_until(&mut self, ends: impl Fn(char) -> bool) -> &'a str {
        let (taken, rest) = self.0.split_at(self.0.find(ends).unwrap_or(self.0.len()));
        self.0 = rest.trim_start();
        taken
    }

    /// A command's name, which a format may follow with no space.
    pub fn name(&mut self) -> &'a str {
        self.take_until(|c| c.is_whitespace() || c == '/')
    }

    /// What follows a slash, if one is next.
    pub fn format(&mut self) -> &'a str {
        let Some(rest) = self.0.strip_prefix('/') else { return "" };
        self.0 = rest;
        self.take_until(|c| !c.is_ascii_alphanumeric())
    }

    /// Takes a word such as `-f`, if it is next.
    pub fn flag(&mut self, flag: &str) -> bool {
        self.0.split_whitespace().next() == Some(flag) && self.take_until(char::is_whitespace) == flag
    }

    /// A word, or a string in double quotes, within which a backslash takes the next character as it is.
    pub fn text(&mut self, what: &str) -> Result<String> {
        self.expect(what)?;
        let Some(quoted) = self.0.strip_prefix('"') else { return Ok(self.take_until(char::is_whitespace).into()) };
        let (mut characters, mut text) = (quoted.chars(), String::new());
        while let Some(character) = characters.next() {
            match character {
                '"' => {
                    self.0 = characters.as_str().trim_start();
                    return Ok(text);
                }
                '\\' => text.extend(characters.next()),
                _ => text.push(character),
            }
        }
        refuse(format!("{what} lacks its closing quote"))
    }

    /// Like `text`, for the end of the line.
    pub fn last_text(&mut self, what: &str) -> Result<String> {
        let text = self.text(what)?;
        self.finish().map(|()| text)
    }

    pub fn expression(&mut self, what: &str, registers: Registers) -> Result<u64> {
        self.expect(what)?;
        let value;
        (value, self.0) = expression::evaluate(self.0, registers)?;
        Ok(value)
    }

    fn expect(&self, what: &str) -> Result {
        if self.is_empty() { refuse(format!("{what} is missing")) } else { Ok(()) }
    }

    /// A command calls this before it changes anything.
    pub fn finish(&self) -> Result {
        if self.is_empty() { Ok(()) } else { refuse(format!("{:?} is not expected", self.0)) }
    }
}
