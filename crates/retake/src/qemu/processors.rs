//! `-smp`.

use retake_host::{OptionError, OptionList};

use super::options::{Outcome, expect, refuse};

#[derive(Default)]
pub struct ProcessorOptions {
    pub count: Option<u32>,
    pub sockets: Option<u32>,
    pub threads: Option<u32>,
    pub schedule_seed: Option<u64>,
    pub chaos: Option<bool>,
}

impl ProcessorOptions {
    /// What is left out is computed as QEMU does: cores before sockets, and those before threads.
    pub fn smp(&mut self, value: &str) -> Outcome {
        let mut list = OptionList::parse(value, Some("cpus"));
        let mut number = |key: &str| {
            let refusal = || OptionError(format!("{key} must be a number of 1 or more"));
            let parse = |text: String| text.parse::<u16>().ok().filter(|&number| number > 0).map(u32::from);
            list.take(key).map(|text| parse(text).ok_or_else(refusal)).transpose()
        };
        let (count, most) = (number("cpus")?, number("maxcpus")?);
        let mut levels = [number("cores")?, number("sockets")?, number("threads")?];
        let product = levels.iter().flatten().fold(1, |product: u32, &level| product.saturating_mul(level));
        let count = count.or(most).unwrap_or(product);
        if most.is_some_and(|most| most != count) {
            return refuse("maxcpus can only be the number of processors: none can be plugged in later");
        }
        match levels.iter_mut().find(|level| level.is_none()) {
            Some(level) if count.is_multiple_of(product) => *level = Some(count / product),
            None if count == product => {}
            _ => return refuse(&format!("the sockets, cores and threads do not make {count} processors")),
        }
        (self.count, self.sockets, self.threads) = (Some(count), levels[1].or(Some(1)), levels[2].or(Some(1)));
        ["dies", "clusters", "modules"].into_iter().try_for_each(|key| expect(&mut list, key, &["1"]))?;
        if let Some(seed) = list.take("seed") {
            let Ok(seed) = seed.parse() else { return refuse("needs a number for its seed") };
            self.schedule_seed = Some(seed);
        }
        self.chaos = list.switch("chaos")?;
        list.finish()
    }
}
