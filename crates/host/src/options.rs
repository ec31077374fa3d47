//! QEMU's option lists: `first,key=value,flag`, where `,,` is a comma. Every key must be claimed, so none is
//! silently dropped.

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct OptionError(pub String);

/// Any of QEMU's words for on and off.
pub fn switch(text: &str) -> Option<bool> {
    match text {
        "on" | "yes" | "true" | "y" => Some(true),
        "off" | "no" | "false" | "n" => Some(false),
        _ => None,
    }
}

#[derive(Debug)]
pub struct OptionList(Vec<(String, Option<String>)>);

impl OptionList {
    /// A first item without `KEY=` is the value of `implied`, if that is given.
    pub fn parse(text: &str, implied: Option<&str>) -> Self {
        let mut items = vec![String::new()];
        let mut characters = text.chars().peekable();
        while let Some(character) = characters.next() {
            match items.last_mut() {
                Some(item) if character != ',' || characters.next_if_eq(&',').is_some() => item.push(character),
                _ => items.push(String::new()),
            }
        }
        let is_key = |word: &str| word.chars().all(|c| c.is_ascii_alphanumeric() || "._-".contains(c));
        let pair = |(index, item): (usize, String)| match (item.split_once('='), implied) {
            (Some((key, value)), _) if index > 0 || implied.is_none() || is_key(key) => {
                (key.to_owned(), Some(value.to_owned()))
            }
            (_, Some(key)) if index == 0 => (key.to_owned(), Some(item)),
            _ => (item, None),
        };
        Self(items.into_iter().enumerate().filter(|(_, item)| !item.is_empty()).map(pair).collect())
    }

    /// Claims `key`. The last value wins, and a bare key reads as `on`.
    pub fn take(&mut self, key: &str) -> Option<String> {
        self.take_all(key).pop()
    }

    /// Claims a key that may be repeated.
    pub fn take_all(&mut self, key: &str) -> Vec<String> {
        self.0.extract_if(.., |(name, _)| name == key).map(|(_, value)| value.unwrap_or_else(|| "on".into())).collect()
    }

    /// Claims a switch, written `key`, `nokey` or `key=on|off`.
    pub fn switch(&mut self, key: &str) -> Result<Option<bool>, OptionError> {
        if self.take(&format!("no{key}")).is_some() {
            return Ok(Some(false));
        }
        let value =
            |text: String| switch(&text).ok_or_else(|| OptionError(format!("{key} is on or off, not {text:?}")));
        self.take(key).map(value).transpose()
    }

    /// Refuses the first key that nobody claimed.
    pub fn finish(self) -> Result<(), OptionError> {
        self.0.first().map_or(Ok(()), |(key, _)| Err(OptionError(format!("{key:?} is not supported"))))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn keys_are_claimed_or_refused() {
        let mut list = OptionList::parse("a,,b,server,nowait,file=x=y,file=z,odd=1", Some("path"));
        assert_eq!(list.take("path").as_deref(), Some("a,b"));
        assert_eq!((list.switch("server"), list.switch("wait")), (Ok(Some(true)), Ok(Some(false))));
        assert_eq!(list.take("file").as_deref(), Some("z"));
        assert_eq!(list.finish().unwrap_err().0, "\"odd\" is not supported");
    }
}
