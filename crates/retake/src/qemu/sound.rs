//! `-soundhw`, `-audiodev`, `-audio` and the sound card of `-device`.

use retake_host::sound::Audiodev;
use retake_host::{OptionError, OptionList};

use super::options::{Outcome, refuse};
use crate::report::Usage;

#[derive(Default)]
pub struct SoundOptions {
    pub has_card: bool,
    /// The back end that the card names. Without one it takes the first.
    chosen: Option<String>,
    back_ends: Vec<(Option<String>, Audiodev)>,
}

impl SoundOptions {
    pub fn soundhw(&mut self, model: &str) -> Outcome {
        if !model.eq_ignore_ascii_case("ac97") {
            return refuse("the only sound card is ac97");
        }
        if std::mem::replace(&mut self.has_card, true) { refuse("a machine has one sound card") } else { Ok(()) }
    }

    /// Says whether `name` is a sound card.
    pub fn device(&mut self, name: &str, list: &mut OptionList) -> Result<bool, OptionError> {
        if !name.eq_ignore_ascii_case("ac97") {
            return Ok(false);
        }
        self.chosen = list.take("audiodev");
        self.soundhw(name).map(|()| true)
    }

    pub fn audiodev(&mut self, value: &str) -> Outcome {
        self.add_back_end(OptionList::parse(value, Some("driver")))
    }

    pub fn audio(&mut self, value: &str) -> Outcome {
        let mut list = OptionList::parse(value, Some("driver"));
        list.take("model").map_or(Ok(()), |model| self.soundhw(&model))?;
        self.add_back_end(list)
    }

    fn add_back_end(&mut self, mut list: OptionList) -> Outcome {
        let id = list.take("id");
        if self.back_ends.iter().any(|(known, _)| *known == id) {
            return refuse("needs an id of its own");
        }
        self.back_ends.push((id, Audiodev::parse(&list.take("driver").unwrap_or_default(), &mut list)?));
        list.finish()
    }

    pub fn back_end(&self) -> Result<Audiodev, Usage> {
        match (self.back_ends.iter().find(|(id, _)| self.chosen.is_none() || *id == self.chosen), &self.chosen) {
            (Some((_, back_end)), _) => Ok(back_end.clone()),
            (None, Some(id)) => Err(Usage(format!("audiodev={id}: no -audiodev has that id"))),
            (None, None) => Ok(Audiodev::default()),
        }
    }
}
